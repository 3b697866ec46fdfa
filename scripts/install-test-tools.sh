#!/bin/sh
# Installs what the tests need beyond Python packages: Chromium for the pages, mosquitto and openssl
# for the feeds, etcd for the standby, and `ip` for the network namespace around Ray and Tansu.
# Where that cannot be done, those tests skip and say why.
set -u
PATH="$PATH:/usr/sbin"

missing=""
[ -n "${STREAMCAT_CHROMIUM:-}" ] || command -v chromium >/dev/null || missing="chromium"
command -v ip >/dev/null || missing="$missing iproute2"
command -v openssl >/dev/null || missing="$missing openssl"
command -v mosquitto >/dev/null || missing="$missing mosquitto"
command -v etcd >/dev/null || missing="$missing etcd-server"
[ -n "$missing" ] || exit 0

as_root=""
[ "$(id -u)" = 0 ] || as_root="sudo -n"

# Debian starts a package's service as it installs it, unless this policy forbids that. The tests
# start their own mosquitto and etcd, so the system's are neither started nor left enabled.
install() {
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
        printf '#!/bin/sh\nexit 101\n' | $as_root tee $policy >/dev/null || return
        trap '$as_root rm -f $policy' EXIT
        trap 'exit 130' INT TERM HUP
        $as_root chmod +x $policy
    fi
    # shellcheck disable=SC2086
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $missing >/dev/null || return
    for service in mosquitto etcd; do
        case "$missing" in *$service*)
            $as_root systemctl disable --now $service 2>/dev/null ||
                $as_root systemctl disable $service 2>/dev/null
            $as_root update-rc.d $service disable 2>/dev/null
        esac
    done
    return 0
}

command -v apt-get >/dev/null && $as_root apt-get update -qq && install && exit 0
echo "Could not install: $missing. The tests that need them will be skipped." >&2
