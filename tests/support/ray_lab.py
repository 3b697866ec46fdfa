"""A three-node Ray cluster on this machine, inside a network namespace with only loopback.

Ray's defaults contact outside addresses. `isolated` is the only way that this project's tests and
benchmarks start it, and `three_nodes` refuses to run anywhere else.
"""

import http.server
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

_ROOT = Path(__file__).parents[2]
EXAMPLE = _ROOT / "services" / "cluster"


def _namespace() -> list[str]:
    as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
    # The PID namespace ends every Ray process with the run, however the run ends.
    own = ["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
    return ["unshare", *as_root, *own, "sh", "-c", 'ip link set lo up && "$@"', "sh"]


def why_unavailable() -> str | None:
    """The reason that no namespace can be made here, if there is one."""
    if not (shutil.which("unshare") and shutil.which("ip")):
        return "a network namespace needs `unshare` and `ip` (util-linux, iproute2)"
    probe = subprocess.run([*_namespace(), "true"], capture_output=True, text=True)
    return f"no network namespace can be made: {probe.stderr.strip()}" if probe.returncode else None


def isolated(module: str, *arguments: str, timeout: float = 900) -> str:
    """Run a module in a fresh namespace, and return what it prints."""
    with tempfile.TemporaryDirectory(prefix="ray") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # stops the metadata queries
        switches = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_worker_niceness": "0",  # or the other tests starve its workers
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        command = [*_namespace(), sys.executable, "-m", module, *arguments]
        done = subprocess.run(
            command,
            env=os.environ | switches,
            cwd=_ROOT,
            capture_output=True,
            text=True,
            timeout=timeout,
        )
    assert done.returncode == 0, done.stderr[-6000:]
    return done.stdout


class _Sink(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@contextmanager
def three_nodes(quick_failover=True):
    """Yields the cluster and its two nodes that are not the head."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    up = [name for _, name in socket.if_nameindex() if name == "lo" or _is_up(name)]
    assert (up, routes) == (["lo"], []), "start Ray through `isolated`"
    sink = http.server.HTTPServer(("127.0.0.1", 0), _Sink)  # one report is sent regardless
    threading.Thread(target=sink.serve_forever, daemon=True).start()
    os.environ["RAY_USAGE_STATS_REPORT_URL"] = f"http://127.0.0.1:{sink.server_port}"

    for line in (EXAMPLE / "ray.env").read_text().splitlines():
        name, _, value = line.partition("=")
        if name.startswith("RAY_health_check"):
            os.environ.pop(name, None)
            os.environ.update({name: value} if quick_failover else {})

    from ray.cluster_utils import Cluster

    node = {"num_cpus": 1, "node_ip_address": "127.0.0.1", "object_store_memory": 200 * 2**20}
    head = node | {"include_dashboard": False}
    cluster = Cluster(initialize_head=True, head_node_args=head)
    try:
        others = [cluster.add_node(**node) for _ in range(2)]
        cluster.wait_for_nodes()
        yield cluster, others
    finally:
        cluster.shutdown()
        sink.shutdown()


def _is_up(interface: str) -> bool:
    shown = subprocess.run(["ip", "-o", "link", "show", interface], capture_output=True, text=True)
    return ",UP" in shown.stdout
