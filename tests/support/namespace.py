"""A network namespace with only loopback, for servers whose defaults reach further."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).parents[2]


def _namespace() -> list[str]:
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    # The PID namespace ends every process with the run, however the run ends.
    own = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    return ["unshare", *as_root, *own, "sh", "-c", 'ip link set lo up && "$@"', "sh"]


def why_unavailable() -> str | None:
    """The reason that no namespace can be made here, if there is one."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        return "a network namespace needs `unshare` and `ip` (util-linux, iproute2)"
    probe = subprocess.run([*_namespace(), "true"], capture_output=True, text=True)
    return f"no network namespace can be made: {probe.stderr.strip()}" if probe.returncode else None


def run_inside(module: str, *arguments: str, timeout: float = 900, variables=None) -> str:
    """Run a module in a fresh namespace, and return what it prints."""
    done = subprocess.run(
        [*_namespace(), sys.executable, "-m", module, *arguments],
        env=os.environ | (variables or {}),
        cwd=_ROOT,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stderr[-6000:]
    return done.stdout


def has_only_loopback() -> bool:
    """Whether this process is inside one."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    up = [name for _, name in socket.if_nameindex() if name == "lo" or _is_up(name)]
    return (up, routes) == (["lo"], [])


def _is_up(interface: str) -> bool:
    shown = subprocess.run(["ip", "-o", "link", "show", interface], capture_output=True, text=True)
    return ",UP" in shown.stdout
