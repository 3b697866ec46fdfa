#!/bin/sh
# Installs what the tests need beyond Python packages: Chromium for the pages, and `ip` for the
# network namespace around Ray. Where that cannot be done, those tests skip and say why.
set -u

missing=""
[ -n "${STREAMCAT_CHROMIUM:-}" ] || command -v chromium >/dev/null || missing="chromium"
command -v ip >/dev/null || missing="$missing iproute2"
[ -n "$missing" ] || exit 0

as_root=""
[ "$(id -u)" = 0 ] || as_root="sudo -n"
if command -v apt-get >/dev/null && $as_root apt-get update -qq; then
    # shellcheck disable=SC2086
    $as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends $missing >/dev/null && exit 0
fi
echo "Could not install: $missing. The tests that need them will be skipped." >&2
