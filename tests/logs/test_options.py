"""The shared flags, the settings file, and `streamcat init`."""

import argparse
import shlex
import tomllib

import pytest

from streamcat.cli import options
from streamcat.cli.main import main
from streamcat.errors import InputError, SettingsError


def parse(*words):
    parser = argparse.ArgumentParser()
    options.add_log_arguments(parser)
    return parser.parse_args(list(map(str, words)))


def read_all(*words):
    args = parse(*words)
    with options.open_log_from(args, options.settings_from(args)) as log:
        return log.read_all()


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_flags_win_over_the_file(tmp_path):
    (tmp_path / "s.toml").write_text(
        'entity = "a"\ntime = "t"\ncategorical = ["x", "n"]\nseed = 1\nstates = 3\n'
        '[log]\ndelimiter = ";"\n[serve]\nbind = "here"\n',
        encoding="utf-8-sig",
    )
    flags = "--config s.toml --entity b --seed 0 --count n,m --count k --bins HR=60,100,T=-1.5"
    args = parse("log", *flags.split())
    assert options.given_settings(args) == {
        "categorical": ["x"],
        "count": ["n", "m", "k"],
        "bins": {"HR": [60, 100], "T": [-1.5]},
        "seed": 0,
        "states": 3,
    }
    how = options.log_format_from(args)
    assert (how.entity, how.time, how.delimiter) == ("b", "t", ";")
    assert options.config_table(args, "serve") == {"bind": "here"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("partcles = 3", "did you mean 'particles'"),
        ("seed = ", "not valid TOML"),
        ("entity = 3", "entity must be text"),
        ("[log]\nencodng = 'x'", "did you mean 'encoding'"),
        ("[log]\nencoding = 'rot13'", "unknown encoding"),
        ("[log]\ntimezone = 'Mars'", "unknown time zone"),
        ("[log]\ntime_format = '%Q'", "time_format"),
        ("[log]\ntime_format = '%d %d'", "time_format"),
        ("log = 1", "must be a table"),
    ],
)
def test_a_bad_settings_file(tmp_path, text, message):
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(SettingsError, match=message):
        read_all("log", "--config", "s.toml", "--count", "n")


@pytest.mark.parametrize("flag", ["HR", "60,100", "HR=", "HR=a", "HR=1,HR=2", "HR=2,1", "=1"])
def test_bad_bins(flag):
    with pytest.raises(SettingsError, match="bins"):
        options.settings_from(parse("log", "--bins", flag))


def test_bad_rows_go_to_standard_error(tmp_path, capsys):
    (tmp_path / "log").write_text("n\n1\n-1\n")
    read_all("log", "--count", "n")
    out, err = capsys.readouterr()
    assert (out, "log: row 3, column 'n': '-1' is negative" in err) == ("", True)
    with pytest.raises(InputError, match="is an input"):
        read_all("log", "--count", "n", "--rejects", "log")


def test_the_suggested_flags_work(tmp_path):
    rows = "".join(
        f"p{i % 3},2024-01-{i + 1:02},{'ab'[i % 2]},{i % 7},{36 + i % 5 / 2}\n" for i in range(28)
    )
    (tmp_path / "log").write_text("Patient ID,when,it's,alarms,temp\n" + rows)
    with pytest.raises(InputError, match="would suggest") as refusal:
        read_all("log")
    flags = shlex.split(str(refusal.value).splitlines()[2])
    assert flags[:-1] == [
        *("--entity", "Patient ID", "--time", "when", "--categorical", "it's"),
        *("--count", "alarms", "--measure"),
    ]
    assert len(read_all("log", *flags)) == 28


def test_init_on_a_long_log_with_awkward_names(tmp_path, capsys):
    name = 'a "b"\\\x1b'
    quoted = name.replace('"', '""')
    rows = "".join(
        f'b{i % 2},{i},"{quoted}",{"xy"[i % 4 // 2]}\nb{i % 2},{i},HR,{70 + i % 9}\n'
        for i in range(30)
    )
    (tmp_path / "log").write_text("bed,time,signal,value\n" + rows)
    assert main(["init", "log"]) == 0
    assert "\x1b" not in capsys.readouterr().out
    batch = read_all("log", "--config", "streamcat.toml")
    assert (len(batch), list(batch.channels)) == (30, [name, "HR"])
    assert main(["init", "log"]) == 2
    assert main(["init", "log", "--force"]) == 0
    assert main(["init", "log", "--force", "--out", "log"]) == 2


def test_init_leaves_ambiguous_dates_to_the_user(tmp_path, capsys):
    (tmp_path / "log").write_text("day,n\n01/02/2024,1\n01/03/2024,5\n")
    assert main(["init", "log", "--out", "-"]) == 0
    out, err = capsys.readouterr()
    assert (tomllib.loads(out)["time"], tomllib.loads(out)["log"]) == ("day", {})
    assert "--time-format dmy" in err


@pytest.mark.parametrize(
    ("name", "entity", "channel", "events"),
    [
        ("bach.csv", "chorale", "chord", 5665),
        ("burglary.csv", "area", "burglaries", 5184),
        ("covid.csv", "country", "cases", 17_145),
        ("covid_mauritius.csv", None, "cases", 404),
        ("cracker.csv", "household", "choice", 3292),
        ("heartbeats.csv", "record", "beat", 109_494),
        ("icu_chart.csv", "subject_id", "heart_rate", 18_051),
        ("icu_rhythm.csv", "subject_id", "rhythm", 14_506),
        ("retail.csv.gz", "CustomerID", "StockCode", 18_444),
        ("sepsis.csv", "case_id", "activity", 15_214),
        ("sepsis.xes.gz", "case:concept:name", "concept:name", 15_214),
        ("wind.csv", None, "state", 744),
    ],
)
def test_init_gives_settings_that_read_each_real_log(data, tmp_path, name, entity, channel, events):
    assert main(["init", str(data / name)]) == 0
    assert tomllib.loads((tmp_path / "streamcat.toml").read_text()).get("entity") == entity
    batch = read_all(data / name, "--config", "streamcat.toml")
    assert (len(batch), channel in batch.channels) == (events, True)
