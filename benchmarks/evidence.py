"""The risk on real ICU stays by `streamcat evaluate`: its parts, frozen, and the cost."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from benchmarks.common import Table
from benchmarks.icu import ALERTS_PER_1000, COVARIATES, Stays
from benchmarks.risk import news2
from streamcat.report.answers import FIGURES, shown


def streamcat(*arguments: Any) -> tuple[Any, float, float]:
    """Run a command. Returns its JSON, its seconds, and its highest memory in MB."""
    command, started, peak = (
        [sys.executable, "-m", "streamcat", *map(str, arguments)],
        time.perf_counter(),
        0,
    )
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        assert process.returncode == 0, command
        output.seek(0)
        return json.loads(output.read() or "null"), time.perf_counter() - started, peak / 1e6


def write_settings(path: Path, settings: dict[str, Any]) -> Path:
    """As TOML, in which JSON's lists, numbers and strings are also valid."""
    tables = {name: table for name, table in settings.items() if isinstance(table, dict)}
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items() if key not in tables]
    for name, table in tables.items():
        lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines))
    return path


def cell(figures: dict[str, Any], name: str, signed: bool = False) -> str:
    return shown(figures[name], FIGURES[name][1], signed)


class Study:
    """One log as a file, with NEWS2 and the cohorts of the tables as further columns."""

    def __init__(self, name: str, quick: bool, folder: Path) -> None:
        stays, self.folder = Stays.read(name, quick), folder
        self.log = stays.log.assign(
            news2=news2(stays),
            half=np.where(stays.later, "later", "earlier"),
            early=np.where(stays.later & (stays.hours < 36), "yes", "no"),
        )
        self.since = stays.log["time"][stays.later].min()
        self.path = self.write(name, self.log)
        risk = {"outcome": "onset", "horizon": "6h"} if stays.has_horizon else {"outcome": "death"}
        self.settings = {
            **{
                "entity": "patient",
                "time": "time",
                "measure": stays.measures,
                "covariates": COVARIATES,
            },
            **{"risk": risk, "alerts": {"risk_per_1000": ALERTS_PER_1000}},
        }

    def write(self, name: str, log: pd.DataFrame) -> Path:
        log.to_parquet(self.folder / f"{name}.parquet")
        return self.folder / f"{name}.parquet"

    def config(
        self, name: str = "settings", changes: dict[str, Any] | None = None, **risk: Any
    ) -> Path:
        settings = self.settings | (changes or {}) | {"risk": self.settings["risk"] | risk}
        return write_settings(self.folder / f"{name}.toml", settings)

    def evaluate(self, *flags: Any, log: Path | None = None, config: Path | None = None) -> Any:
        return streamcat(
            "evaluate", log or self.path, "--config", config or self.config(), "--json", *flags
        )[0]


def targets(sepsis: Study, death: Study) -> Table:
    flags = ("--against", "news2", "--by", "half,early")
    found = sepsis.evaluate(*flags)["by"]
    blind = sepsis.evaluate(*flags, config=sepsis.config(exclude=["elapsed", "ordering"]))["by"]
    models = [
        ("the risk", found, "risk"),
        ("without elapsed time and ordering", blind, "risk"),
        ("NEWS2", found, "news2"),
        ("elapsed time alone", found, "elapsed"),
    ]
    rows = []
    for title, by, model in models:
        later, early = by["half"]["later"][model], by["early"]["yes"][model]
        rows.append(
            [
                f"Sepsis: {title}",
                cell(later, "auroc"),
                cell(early, "auroc"),
                cell(later, "forecast_over_observed"),
                cell(later, "caught"),
            ]
        )
    dying = death.evaluate("--against", "news2", "--by", "half")["by"]["half"]["later"]
    for title, model in (("the risk", "risk"), ("NEWS2", "news2")):
        rows.append(
            [
                f"Death: {title}",
                cell(dying[model], "auroc_at_last_event"),
                "",
                cell(dying[model], "forecast_over_observed"),
                "",
            ]
        )
    return Table(
        "With intervals",
        "The same logs, halves and settings, through `streamcat evaluate`. Brackets hold"
        " 95% intervals."
        " A rival's alerts are as many as the risk's over the whole log, with six quiet"
        " hours after each.",
        [
            "Later-admitted half",
            "AUROC",
            "AUROC, first 36 h",
            "Forecast over observed",
            "Caught in 6 h",
        ],
        rows,
    )


def parts(sepsis: Study, death: Study) -> Table:
    def gain(study: Study, changes: dict[str, Any] | None = None, **without: Any) -> str:
        other = study.config("other", changes, **without)
        found = study.evaluate(
            "--versus", other, "--since", study.since, config=study.config("ours", changes)
        )
        return cell(found["differences"]["versus"], "auroc", signed=True)

    def recast(study: Study, kind: str, names: list[str]) -> dict[str, Any]:
        study.log[names] = study.log[names].round()
        study.path = study.write("recast", study.log)
        return {
            kind: names,
            "measure": [name for name in study.settings["measure"] if name not in names],
        }

    rows = [
        ["The trees", "Sepsis", gain(sepsis, trees=False)],
        ["Each channel's surprise", "Sepsis", gain(sepsis, exclude=["surprise"])],
    ]
    counts = recast(sepsis, "count", ["hr", "resp"])
    rows.append(
        [
            "The regime and its shifts",
            "Sepsis, with `hr` and `resp` as counts",
            gain(sepsis, counts, exclude=["regime"]),
        ]
    )
    labels = recast(death, "categorical", ["gcs", "vent"])
    rows.append(
        [
            "The latent mean and Φ",
            "Death, with `gcs` and `vent` as labels",
            gain(death, labels, exclude=["latent"]),
        ]
    )
    return Table(
        "What each part adds",
        "The AUROC with a part less that without it, paired by `--versus`, in the later half.",
        ["Part", "Log", "Gain in AUROC"],
        rows,
    )


def other_unit(sepsis: Study) -> Table:
    rows, folder = [], sepsis.folder
    logs = {
        unit: sepsis.write(unit, sepsis.log[sepsis.log["unit"] == unit])
        for unit in ("MICU", "SICU")
    }
    for source, target in (("MICU", "SICU"), ("SICU", "MICU")):
        state, model = folder / f"{source} state", folder / f"{source}.model"
        streamcat(
            "replay",
            logs[source],
            "--config",
            sepsis.config(),
            "--state",
            state,
            "--no-graph",
            "--json",
        )
        subprocess.run(
            [sys.executable, "-m", "streamcat", "model", "save", "--state", state, "--out", model],
            check=True,
            capture_output=True,
        )
        flags = ("--from-model", model, "--frozen", "--shadow", "--against", "news2")
        models = sepsis.evaluate(*flags, log=logs[target])["models"]
        for title, name in (
            ("frozen", "risk"),
            ("going on learning", "shadow"),
            ("NEWS2", "news2"),
        ):
            rows.append(
                [
                    f"{source} to {target}: {title}",
                    cell(models[name], "auroc"),
                    cell(models[name], "forecast_over_observed"),
                ]
            )
    return Table(
        "Learned on one unit, and run on the other",
        "Sepsis on every stay of the second unit, from a model file of the first. The one that"
        " goes on learning is the shadow.",
        ["Model", "AUROC", "Forecast over observed"],
        rows,
    )


def cost(sepsis: Study, quick: bool) -> Table:
    copies = [
        sepsis.log.assign(
            patient=sepsis.log["patient"] + 10**6 * k, time=sepsis.log["time"] + 3e7 * k
        )
        for k in range(2 if quick else 10)
    ]
    flags, rows = ("--config", sepsis.config(), "--json", "--memory", "1GB"), []
    _, replaying, replay_peak = streamcat("replay", sepsis.path, *flags, "--no-graph")
    rows.append(
        [
            "`replay --no-graph`",
            f"{len(sepsis.log):,}",
            f"{replaying:.1f} s",
            f"{replay_peak:.0f} MB",
        ]
    )
    for log, count in ((sepsis.path, 1), (sepsis.write("long", pd.concat(copies)), len(copies))):
        _, seconds, peak = streamcat("evaluate", log, *flags, "--against", "news2")
        ratio = f" ({seconds / replaying:.2f}×)" * (count == 1)
        rows.append(
            [
                "`evaluate`",
                f"{count * len(sepsis.log):,}",
                f"{seconds:.1f} s{ratio}",
                f"{peak:.0f} MB",
            ]
        )
    return Table(
        "The cost of an evaluation",
        "Whole commands on sepsis as Parquet, and on ten copies of it, under `--memory 1GB`.",
        ["Command", "Events", "Time", "Peak memory"],
        rows,
    )


def run(quick: bool) -> list[Table]:
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        sepsis, death = Study("sepsis", quick, Path(first)), Study("death", quick, Path(second))
        tables = [targets(sepsis, death), other_unit(sepsis), cost(sepsis, quick)]
        return [*tables[:2], parts(sepsis, death), tables[2]]  # `parts` rounds the logs' values
