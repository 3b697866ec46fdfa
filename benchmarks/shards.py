"""What dividing a replay into shards gains in speed, and loses in accuracy."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import Table, data
from benchmarks.workload import FLAGS, stream, write_csv
from tests.support.ray_lab import isolated, three_nodes

_SIGNS = "hr,spo2,temp,sbp,map,dbp,resp,fio2,ph,paco2,hco3,bun,creatinine,glucose,lactate"
_SIGNS += ",potassium,bilirubin,hct,wbc,platelets"
_WARD = f"--entity patient --measure {_SIGNS} --covariates age,sex,unit --risk onset --horizon 6h"
_PAYMENTS = "--entity customer --risk fraud --event-id payment --maturity 7d --party terminal"
_PAYMENTS += " --verdict-time verdict_time --amount amount"
# For each log: its flags, what is measured, and where the summary has that.
_LOGS = {
    "icu_sepsis": (_WARD, "AUROC", "risk.models.served.auroc"),
    "payments_simulated": (_PAYMENTS, "average precision", "risk.models.served.auprc"),
    "baskets_retail": (
        "--entity customer --basket item",
        "Recall@10",
        "channels.item.models.served.recall_at_10",
    ),
}


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        events = 20_000 if quick else 8_000_000
        log = write_csv(stream(events), Path(folder, "log.csv"))
        return [_speed(log, events, (1, 2) if quick else (1, 2, 4, 16), quick), _accuracy(quick)]


def _replay(log: Path, *flags: str) -> tuple[dict, float, float]:
    """The summary, the command's seconds, and the CPU seconds of all its processes."""
    command = [sys.executable, "-m", "streamcat", "replay", str(log), "--no-graph", "--json"]
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    printed = subprocess.run([*command, *flags], capture_output=True, check=True).stdout
    after, seconds = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter() - started
    return json.loads(printed), seconds, sum(after[:2]) - sum(before[:2])


def _speed(log: Path, events: int, counts: tuple[int, ...], quick: bool) -> Table:
    cases = {"One engine": _replay(log, *FLAGS)}
    cases |= {f"`--shards {n}`": _replay(log, *FLAGS, f"--shards={n}") for n in counts}
    alone = cases["One engine"][0]["seconds"]

    def speeds(seconds: float) -> list[str]:
        return [f"{events / seconds:,.0f}", f"{alone / seconds:.2f}×"]

    rows = [
        [
            name,
            *speeds(found["seconds"]),
            f"{whole - found['seconds']:.1f} s",
            f"{cpu / events * 1e6:.2f} µs",
        ]
        for name, (found, whole, cpu) in cases.items()
    ]
    if not quick:
        seconds = float(isolated(__name__, str(log)).splitlines()[-1])
        rows.append(["`--shards 2 --ray`", *speeds(seconds), "", ""])
    return Table(
        "The speed of shards",
        f"`streamcat replay` on {events:,} simulated events of 10,000 entities, on two cores. The"
        " rate is the summary's, which leaves out starting and stopping. The CPU includes both. Ray"
        " is a three-node cluster on the same cores.",
        ["Case", "Events a second", "Against one engine", "Starting and stopping", "CPU an event"],
        rows,
    )


def _accuracy(quick: bool) -> Table:
    counts, rows = (2,) if quick else (2, 16), []
    for name, (flags, measure, path) in list(_LOGS.items())[-1 if quick else 0 :]:
        rows.append([f"`{name}`, {measure}"])
        for more in ([], *([f"--shards={n}"] for n in counts)):
            found = _replay(data(f"{name}.csv.gz"), "--time=time", *flags.split(), *more)[0]
            for key in path.split("."):
                found = found[key]
            rows[-1].append(f"{found:.3f}")
    return Table(
        "The accuracy of shards",
        "Each figure is the summary's, over the whole log.",
        ["Log", "One engine", *(f"{n} shards" for n in counts)],
        rows,
    )


if __name__ == "__main__":  # inside the namespace that `isolated` makes
    with three_nodes() as (cluster, _):
        on_ray = _replay(Path(sys.argv[1]), *FLAGS, "--shards=2", f"--ray={cluster.address}")
        print(on_ray[0]["seconds"])
