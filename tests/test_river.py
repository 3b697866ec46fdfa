import warnings

import numpy as np
import pandas as pd
import pytest
from river import checks, compose, evaluate, metrics

from streamcat import InputError
from streamcat.river import AnomalyDetector, Classifier


def test_the_classifier_passes_rivers_checks():
    checks.check_estimator(Classifier(settings={"particles": 16}))
    assert Classifier().predict_proba_one({}) == {}


def test_the_adapters_work_in_pipelines():
    rng = np.random.default_rng(0)
    who = rng.integers(8, size=600).tolist()
    stream = [({"who": w, "noise": 0}, w % 3 if rng.random() < 0.9 else 9) for w in who]
    model = compose.Select("who") | Classifier("who")
    assert evaluate.progressive_val_score(stream, model, metrics.Accuracy()).get() > 0.85

    detector = compose.Discard("noise") | AnomalyDetector("who", categorical=["label"])
    samples = [(x | {"label": y}, y == 9) for x, y in stream]
    area = evaluate.progressive_val_score(samples, detector, metrics.RollingROCAUC(400))
    assert area.get() > 0.95


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("entity", [None, "till"])
def test_the_detector_passes_rivers_checks(monkeypatch, entity):
    odd = np.random.default_rng(0).random(80) < 0.1
    noise = dict.fromkeys("abc", 0.0)
    samples = [({"till": i % 2, "V14": -9.0 * y, **noise}, y) for i, y in enumerate(odd.tolist())]
    # river would download its own data.
    monkeypatch.setattr(checks, "_yield_datasets", lambda model, scale=1: [samples])
    (params,) = AnomalyDetector._unit_test_params()
    checks.check_estimator(AnomalyDetector(entity, **params, settings={"particles": 16}))


def test_an_entity_that_no_sample_has_is_refused():
    with pytest.raises(InputError, match="entity 'Till'; did you mean 'till'"):
        Classifier("Till").learn_one({"till": 1}, "cash")
    detector = AnomalyDetector("shop", categorical=["pay"])
    with pytest.warns(UserWarning, match="entity 'shop'"):
        detector.score_one({"till": 1, "pay": "cash"})
    with pytest.raises(InputError, match="entity 'shop'"):
        detector.learn_one({"till": 1, "pay": "cash"})


def test_an_entity_that_one_sample_lacks_is_pooled_with_a_warning():
    model = Classifier("till")
    model.learn_one({"till": 1}, "cash")
    with pytest.warns(UserWarning, match="pooled"):
        model.learn_one({}, "card")
    assert set(model.predict_proba_one({"till": 1})) == {"cash", "card"}


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"categorical": ["method"]}, "channel 'method'"),
        ({"categorical": ["pay", "Till Row"]}, "did you mean 'till_row'"),
        ({"count": ["sum"]}, "channel 'sum' are left out; the first: 2.5 is not whole"),
    ],
)
def test_a_channel_that_scores_nothing_is_named(channels, message):
    with pytest.warns(UserWarning, match=message):
        AnomalyDetector(**channels).score_one({"pay": "cash", "sum": 2.5, "till_row": 1})


def test_a_rare_channel_is_given_time():
    detector = AnomalyDetector(settings={"categorical": ["pay", "refund"]})
    with warnings.catch_warnings(action="error"):
        for _ in range(100):
            detector.learn_one({"pay": pd.Interval(0, 5)})
    with pytest.warns(UserWarning, match="channel 'refund'"):
        assert detector.score_one({"pay": pd.Interval(5, 9)}) > 3


def test_labels_that_are_equal_share_a_key_and_a_long_one_is_refused():
    model = Classifier()
    for label in (1, True, 1.0, 0):
        model.learn_one({}, label)
    assert sum(model.predict_proba_one({}).values()) == pytest.approx(1)
    with pytest.raises(InputError, match="longer than the limit"):
        model.learn_one({}, "x" * 2000)
