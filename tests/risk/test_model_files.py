"""Models as files: saved, started from, frozen, shadowed, and changed under running entities."""

import hashlib
import pickle
import zlib

import numpy as np
import pytest

from streamcat import Engine, SettingsError, StateError
from streamcat.channels.layout import stable_hash
from streamcat.cli.main import main
from streamcat.engine.codec import pack, unpack
from streamcat.engine.model_file import read_model
from streamcat.report.model import describe_model
from tests.support.streams import as_events
from tests.support.wards import HORIZON, ward


def risks(results):
    return [result["risk"] for result in results]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    engine, path = Engine(HORIZON), tmp_path_factory.mktemp("model") / "ward.model"
    engine.score_many(as_events(ward(1500).batch))
    engine.save_model(path)
    assert engine.risk()["trees"]
    return engine, path


@pytest.fixture(scope="module")
def elsewhere():
    """Another ward, whose labels come in another order."""
    events = as_events(ward(700, seed=5).batch)
    return [e | {"entity": f"b{e['entity']}", "time": e["time"] + 1e7} for e in events]


def test_a_file_names_no_entity_and_gives_the_risks_of_its_engine(trained, elsewhere):
    engine, path = trained
    contents = zlib.decompress(path.read_bytes()[len(b"streamcat model\n") + 34 :])
    for name in ("p1499", "p1490", "p1400"):
        assert name.encode() not in contents
        assert np.uint64(stable_hash(name)).tobytes() not in contents
    first = elsewhere[0]["entity"], elsewhere[0]["channels"], elsewhere[0]["time"]
    risk = Engine.from_model(path, frozen=True).score(*first)["risk"]
    assert risk == engine.peek(*first)["risk"]
    assert risk["model"] == engine.risk()["model"] == read_model(path.read_bytes()).risk_models["y"]


def test_frozen_an_entity_depends_on_no_other(trained, elsewhere):
    together = Engine.from_model(trained[1], frozen=True).score_many(elsewhere)
    assert len({risk["model"] for risk in risks(together)}) == 1
    for name in ("bp3", "bp650"):
        alone = Engine.from_model(trained[1], frozen=True).score_many(
            [e for e in elsewhere if e["entity"] == name]
        )
        among = [result for result in together if result["entity"] == name]
        assert [(r["risk"], r["channels"]) for r in alone] == [
            (r["risk"], r["channels"]) for r in among
        ]


def test_a_shadow_learns_what_an_unfrozen_risk_would_and_changes_nothing(
    trained, elsewhere, tmp_path
):
    frozen = Engine.from_model(trained[1], frozen=True).score_many(elsewhere)
    engine = Engine.from_model(trained[1], frozen=True, shadow=True)
    results = engine.score_many(elsewhere[:3000])
    engine = pickle.loads(pickle.dumps(engine))
    results += engine.score_many(elsewhere[3000:])
    shadows = [result["risk"].pop("shadow") for result in results]
    assert results == frozen
    assert shadows[0] == pytest.approx(frozen[0]["risk"]["p"], rel=1e-6)
    assert shadows[-1] != pytest.approx(frozen[-1]["risk"]["p"], rel=1e-6)
    assert (
        engine.risk()["models"]["shadow"]["auroc"]
        > engine.risk()["models"]["served"]["auroc"] - 0.02
    )
    engine.save_model(tmp_path / "shadow.model", shadow=True)
    event = "new", {"lactate": 2.0, "rhythm": "AF"}, elsewhere[-1]["time"]
    promoted = Engine.from_model(tmp_path / "shadow.model", frozen=True).peek(*event)["risk"]["p"]
    assert promoted == pytest.approx(engine.peek(*event)["risk"]["shadow"], rel=1e-6)


def test_learning_goes_on_from_a_file(trained, elsewhere):
    engine = Engine.from_model(trained[1])
    results = engine.score_many(elsewhere)
    assert len({risk["model"] for risk in risks(results)}) > 1
    assert engine.risk()["outcomes"] > trained[0].risk()["outcomes"]
    assert engine.risk()["models"]["served"]["auroc"] > 0.78


def test_a_running_engine_changes_model_and_back_though_its_labels_have_other_codes(
    trained, elsewhere
):
    engine = Engine(HORIZON)
    for rhythm in ("flutter", "AF", "sinus"):
        engine.score(rhythm, {"rhythm": rhythm}, elsewhere[0]["time"])
    engine.score_many(elsewhere[:4000])
    event, known = ("new", {"rhythm": "AF"}, elsewhere[4000]["time"]), elsewhere[3999]["entity"]
    before, own, state = engine.peek(*event)["risk"], engine._core.model_file(), engine.state(known)
    (note,) = engine._core.use_model(trained[1].read_bytes())
    assert "'rhythm'" in note
    assert engine.state(known)["channels"] == state["channels"]
    assert engine.peek(*event)["risk"]["p"] == pytest.approx(
        trained[0].peek(*event)["risk"]["p"], rel=0.1
    )
    assert engine._core.use_model(own) == []
    assert engine.peek(*event)["risk"] == before
    assert all(risk["p"] > 0 for risk in risks(engine.score_many(elsewhere[4000:])))


def test_a_damaged_or_unfit_file_is_refused(trained, tmp_path):
    good, path = trained[1].read_bytes(), tmp_path / "bad.model"
    for contents, message in [
        (good[:-1], "damaged or cut short"),
        (good[:500] + bytes([good[500] ^ 1]) + good[501:], "damaged or cut short"),
        (good[:16] + b"\x63\0" + good[18:], "upgrade streamcat"),
        (pickle.dumps(1), "not a streamcat model"),
    ]:
        path.write_bytes(contents)
        with pytest.raises(StateError, match=f"bad.model.*{message}"):
            Engine.from_model(path)
    with pytest.raises(SettingsError, match=r"does not fit.*measure"):
        Engine.from_model(trained[1], measure=["lactate"])
    with pytest.raises(SettingsError, match=r"risk\.horizon"):
        Engine.from_model(trained[1], risk={"outcome": "y", "horizon": "4h"})


def test_a_frozen_replay_needs_no_outcome_column(trained, tmp_path, capsys):
    (log := tmp_path / "log.csv").write_text(
        "e,t,lactate,noise,rhythm,age,unit\na,1,3.5,0,AF,80,A\n"
    )
    flags = (
        f"replay {log} --entity e --time t --from-model {trained[1]} --no-graph --out"
        f" {tmp_path}/out.csv"
    )
    assert main(flags.split()) == 2
    assert main([*flags.split(), "--frozen"]) == 0
    assert trained[0].risk()["model"] in (tmp_path / "out.csv").read_text()
    assert "AUROC" not in capsys.readouterr().out


def test_a_description_says_what_it_relies_on(trained):
    plain, text = describe_model(read_model(trained[1].read_bytes()))
    assert next(iter(plain["risks"]["y"]["relies_on"])) == "lactate"
    assert f"model {trained[0].risk()['model']}" in text
    assert "1,500 entities" in text


def test_trees_that_point_outside_the_features_are_refused(trained):
    good = trained[1].read_bytes()
    whole = unpack(zlib.decompress(good[50:]))
    next(own for own in whole["fronts"].values() if "served" in own)["served"]["split_features"][
        0
    ] = 60_000
    body = zlib.compress(pack(whole))
    with pytest.raises(StateError, match="features that it does not have"):
        read_model(good[:18] + hashlib.sha256(body).digest() + body)
