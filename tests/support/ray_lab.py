"""A three-node Ray cluster on this machine, inside a network namespace with only loopback.

Ray's defaults contact outside addresses. `isolated` is the only way that this project's tests and
benchmarks start it, and `three_nodes` refuses to run anywhere else.
"""

import http.server
import os
import tempfile
import threading
from contextlib import contextmanager
from pathlib import Path

from tests.support.namespace import has_only_loopback, run_inside

EXAMPLE = Path(__file__).parents[2] / "services" / "cluster"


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
        return run_inside(module, *arguments, timeout=timeout, variables=switches)


class _Sink(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_response(200)
        self.end_headers()

    def log_message(self, *arguments):
        pass


@contextmanager
def three_nodes(quick_failover=True):
    """Yields the cluster and its two nodes that are not the head."""
    assert has_only_loopback(), "start Ray through `isolated`"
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
