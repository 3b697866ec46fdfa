"""Runs the benchmarks and writes their tables into docs/benchmarks.md.

python -m benchmarks [NAME ...] [--quick]
"""

import argparse
import importlib
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

NAMES = (
    *("work", "risk", "evidence", "payments", "measures", "offers", "processes", "baskets"),
    *("forecasts", "speed", "reading", "service", "feeds", "memory", "workers"),
    *("standby", "shards"),
    *("lava", "regimes", "granger", "alerts", "watching"),
)
PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
_PACKAGES = ("numpy", "numba", "pyarrow", "pyzmq", "river", "vowpalwabbit")
_PACKAGES += ("particles", "cvxpy", "ray")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--quick", action="store_true", help="only check that they run")
    parser.add_argument("--print", action="store_true", help="print one's tables, and stop")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    if args.print:
        tables = importlib.import_module(f"benchmarks.{args.names[0]}").run(args.quick)
        print("\n".join(table.markdown() for table in tables))
        return

    # Each gets a fresh process, one BLAS thread, and the BLAS kernels that suit this CPU.
    environment = {name: value for name, value in os.environ.items() if "OPENBLAS" not in name}
    environment["OMP_NUM_THREADS"] = "1"
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    for name in args.names or NAMES:
        command = [sys.executable, "-m", "benchmarks", name, "--print", *["--quick"] * args.quick]
        before = psutil.cpu_times()
        tables = subprocess.check_output(command, text=True, env=environment)
        spent = np.subtract(psutil.cpu_times(), before)
        stolen = dict(zip(before._fields, spent, strict=True)).get("steal", 0.0) / spent.sum()
        print(f"{tables}\nThe host took {stolen:.1%} of the cores' time for others.\n", flush=True)
        if not args.quick:
            _replace(name, tables)
            _replace("machine", _machine())


def _replace(name: str, text: str) -> None:
    section = re.compile(f"(<!-- {name} -->\n).*?(<!-- /{name} -->)", re.DOTALL)
    page = PAGE.read_text(encoding="utf-8")
    page = section.sub(lambda found: f"{found[1]}{text.strip()}\n{found[2]}", page)
    PAGE.write_text(page, encoding="utf-8")


def _machine() -> str:
    cpu = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpu)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PACKAGES)
    return (
        f"{model[1] if model else platform.machine()}{' with AVX-512' * ('avx512f' in cpu)},"
        f" {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}."
        f" Python {platform.python_version()}, {versions}."
    )


if __name__ == "__main__":
    main()
