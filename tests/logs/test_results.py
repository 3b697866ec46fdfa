"""Results on disk hold what `Results.to_dicts` holds."""

import csv
import dataclasses
import gzip
import json
import os

import numpy as np
import orjson
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from streamcat.channels.counts.kind import Counts
from streamcat.channels.fields import ChannelResults, Field, Shape
from streamcat.channels.labels.kind import Labels
from streamcat.engine.settings import Settings
from streamcat.errors import InputError
from streamcat.logs import atomic_output, open_results, results_table
from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.values.batch import Text

CHANNELS = Settings(categorical=["x"], count=["n"])
FORMULAS = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1"]


def simulated(names=("007", 'a,"b"', "é\nü"), size=40):
    random = np.random.default_rng(0)

    def scores(absent):
        numbers = np.where(absent, np.nan, random.random((3, size)) ** 40)
        return dict(zip(("p", "surprise", "tail"), numbers, strict=True))

    label_set = np.sort(random.integers(len(names) + 1, size=size)).astype(np.int32)
    mass = random.random((size, len(names) + 2))
    mass *= np.arange(len(names) + 2) <= label_set[:, None]
    details = (
        Field("models.latent", detail=True),
        Field("latent_mean", Shape.BY_LABEL, detail=True),
    )
    value = Text(names, random.integers(-1, len(names), size=size).astype(np.int32))
    columns = {"value": value, "next": mass, "label_set": label_set, **scores(value.codes < 0)}
    columns |= {"models.latent": random.random(size), "latent_mean": random.random(mass.shape)}
    columns |= {"own_surprise": 2 * columns["surprise"], "own_tail": columns["tail"] / 2}
    sets = [names[:k] for k in range(len(names) + 1)]
    labels = ChannelResults("labels", Labels.fields + details, columns, sets)

    value = random.choice([0, 7, 2.0**53, np.nan], size)
    columns = {"value": value, "mean": random.random(size), **scores(np.isnan(value))}
    columns |= {"quantiles": random.integers(9, size=(size, 3))}
    columns |= {"regime": random.integers(2, size=size), "regime_p": random.random((size, 2))}
    counts = ChannelResults("count", Counts.fields, columns)
    return Results(
        Text(names, np.arange(size, dtype=np.int32) % len(names)),
        np.arange(1, size + 1),
        random.choice([1710338709.123456, np.nan], size),
        random.integers(4, size=size).astype(np.uint8),
        random.random(size),
        {"x": labels, "n": counts},
        [
            Alert(3, "unlikely", "x", names[1]),
            Alert(3, "drift", None, "why"),
            Alert(30, "watch", "x", ""),
            Alert(31, "silence", None, "quiet", entity="another", n=4, time=1.5),
        ],
    )


def nested(row):
    """A table's row in the shape of a result."""
    result = {key: row[key] for key in ("entity", "n", "time", "concern")}
    result["alerts"] = [
        {key: value for key, value in alert.items() if value is not None or key == "channel"}
        for alert in row["alerts"] or []
    ]
    x, n = ({k[2:]: v for k, v in row.items() if k.startswith(f"{c}.")} for c in "xn")
    if x["value"] is not None:
        labels = json.loads(x.pop("next_labels"))
        for key in ("next", "latent_mean"):
            x[key] = dict(zip(labels, x[key], strict=True))
        x["models"] = {"latent": x.pop("models.latent")}
    n["next"] = {key: n.pop(f"next_{key}") for key in ("mean", "q05", "q50", "q95")}
    result["channels"] = {c: own for c, own in (("x", x), ("n", n)) if own["value"] is not None}
    return result | ({"flags": row["flags"].split()} if row["flags"] else {})


def write(path, results):
    with open_results(path, CHANNELS) as out:
        for start, stop in ((0, 0), (0, 1), (1, 25), (25, len(results))):
            out.write(results.part(start, stop))


@pytest.mark.parametrize(("name", "opener"), [("r.jsonl", open), ("r.jsonl.gz", gzip.open)])
def test_json_lines(tmp_path, name, opener):
    write(tmp_path / name, simulated())
    with opener(tmp_path / name, "rb") as file:
        assert list(map(json.loads, file)) == simulated().to_dicts()


@pytest.mark.parametrize("names", [("007", 'a,"b"', "é\nü"), ("\\", "\x01")])
def test_json_lines_by_columns_are_the_same_bytes_as_by_dicts(tmp_path, names):
    results = simulated(names, size=12_000)
    results = results.without_details()
    labels = results.channels["x"]
    absent = {"value": Text.of([None] * 12_000), "p": np.full(12_000, np.nan)}
    never = dataclasses.replace(labels, columns=labels.columns | absent, label_sets=[])
    results.channels['never "seen"'] = never
    write(tmp_path / "r.jsonl", results)
    assert (tmp_path / "r.jsonl").read_bytes().splitlines() == list(
        map(orjson.dumps, results.to_dicts())
    )


def test_standard_output(capsys):
    write("-", simulated())
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == simulated().to_dicts()


def test_parquet_and_the_table(tmp_path):
    write(path := tmp_path / "r.parquet", simulated())
    for rows in (
        pq.read_table(path).to_pylist(),
        pl.read_parquet(path).to_dicts(),
        results_table(simulated()).to_pylist(),
    ):
        assert list(map(nested, rows)) == simulated().to_dicts()
    assert pd.read_parquet(path)["entity"][0] == "007"


@pytest.mark.parametrize(("name", "delimiter"), [("r.csv", ","), ("r.tsv", "\t")])
def test_csv(tmp_path, name, delimiter):
    write(tmp_path / name, simulated())
    text = ("entity", "flags", "x.value", "x.next_labels")
    with open(tmp_path / name, newline="", encoding="utf-8") as file:
        rows = [
            {k: (v if k in text else json.loads(v)) if v else None for k, v in row.items()}
            for row in csv.DictReader(file, delimiter=delimiter)
        ]
    assert list(map(nested, rows)) == simulated().to_dicts()


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_however_it_is_split(tmp_path, delimiter):
    results = simulated(FORMULAS)
    results.channels["=evil"] = results.channels["x"]
    write(tmp_path / "r.csv", results)
    with open(tmp_path / "r.csv", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert any("'=1+1" in cell for cell in cells)
    assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


def test_no_events_still_give_columns(tmp_path):
    with open_results(tmp_path / "r.parquet", CHANNELS):
        pass
    assert "n.regime_p" in pq.read_table(tmp_path / "r.parquet").column_names


@pytest.mark.parametrize("name", ["r.jsonl", "r.csv.gz", "r.parquet"])
def test_a_failure_leaves_the_old_file(tmp_path, name):
    def fail():
        with open_results(tmp_path / name, CHANNELS) as out:
            out.write(simulated(size=40_000))
            raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        fail()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize("live", [False, True])
def test_an_input_is_never_overwritten(tmp_path, link, live):
    (log := tmp_path / "log.csv").write_text("x\n")
    link(log, tmp_path / "r.csv")
    refused = pytest.raises(InputError, match="is an input")
    with refused, open_results(tmp_path / "r.csv", CHANNELS, inputs=[log], live=live):
        pass
    assert log.read_text() == "x\n"


def test_live_results_can_be_read_at_once(tmp_path):
    with open_results(tmp_path / "r.jsonl", CHANNELS, live=True) as out:
        out.write(simulated().part(0, 2))
        assert (tmp_path / "r.jsonl").read_bytes().count(b"}\n") == 2


@pytest.mark.parametrize("name", ["", "nowhere/r.json"])
def test_an_unwritable_path_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="cannot write"), atomic_output(tmp_path / name):
        pass


def test_the_table_converts_even_if_two_label_sets_are_alike():
    results = simulated()
    results.channels["x"].label_sets[2] = results.channels["x"].label_sets[1]
    assert len(results_table(results).to_pandas()) == len(results)
