from statistics import median

import numpy as np
import pytest

from streamcat.evaluation.marked_outcomes import WINDOW_EVENTS, Outcomes
from streamcat.results.alerts import Alert
from streamcat.results.events import Results
from streamcat.values.batch import Text


def stream(who, alerted):
    """An entity's events are a minute apart."""
    n = np.array([(who[: row + 1] == entity).sum() for row, entity in enumerate(who)])
    alerts = [Alert(row, "unlikely", "x", "") for row in np.flatnonzero(alerted).tolist()]
    blank = np.zeros(len(n))
    return Results(Text.of(map(str, who)), n, 60.0 * n, blank, blank, {}, alerts)


def by_definition(who, marked, alerted):
    """Each alert belongs to the outcome that it falls in, or else the next within the window."""
    outcomes, true, leads, in_windows = 0, 0, [], 0
    for entity in set(who):
        marks, first_alerts = marked[who == entity], {}
        onsets = np.flatnonzero(marks & ~np.r_[False, marks[:-1]])
        outcomes += len(onsets)
        for i, alert in enumerate(alerted[who == entity]):
            near = onsets[(onsets > i) & (onsets <= i + WINDOW_EVENTS)]
            owner = onsets[onsets <= i][-1:] if marks[i] else near[:1]
            in_windows += len(owner)
            if alert and len(owner):
                true += 1
                first_alerts.setdefault(owner[0], i)
        leads += [onset - i for onset, i in first_alerts.items()]
    return {
        "outcomes": outcomes,
        "caught": len(leads),
        "precision": true / alerted.sum(),
        "chance_precision": in_windows / len(who),
        "lead_events": median(leads),
        "lead_seconds": 60 * median(leads),
    }


@pytest.mark.parametrize("share", [0.01, 0.1, 0.8])
@pytest.mark.parametrize("size", [1, 17, 3000])
def test_scores_follow_their_definition_in_any_batches(share, size):
    rng = np.random.default_rng(size)
    who, marked, alerted = rng.integers(9, size=3000), *(rng.random((2, 3000)) < [[share], [0.06]])
    column, results = Text.of(np.where(marked, "died", "no").tolist()), stream(who, alerted)
    outcomes = Outcomes("fate")
    for start in range(0, 3000, size):
        outcomes.add(column[start : start + size], results.part(start, start + size))
    expected = by_definition(who, marked, alerted)
    assert {key: outcomes.scores()[key] for key in expected} == pytest.approx(expected)


def test_which_values_mark_an_outcome():
    results = stream(np.arange(8), np.zeros(8, bool))
    outcomes = Outcomes("fate")
    outcomes.add(Text.of([None, "0", "No", "FALSE", "NA", " none ", "0.0", "-"]), results)
    assert outcomes.scores()["recall"] is outcomes.scores()["precision"] is None
    assert outcomes.scores()["sentence"].startswith("No value of 'fate' marks an outcome")
    outcomes.add(np.array([np.nan, 0, 2, 0, 0, 0, 0, 0]), results)
    assert outcomes.scores()["outcomes"] == 1


def test_the_sentence():
    rows = np.arange(100)
    outcomes = Outcomes("fate")
    outcomes.add((rows == 50) * 1.0, stream(np.zeros(100, int), np.isin(rows, [29, 30])))
    assert outcomes.scores()["sentence"] == (
        "Alerts caught 1 of the 1 outcomes in 'fate' (recall 100%), a median of 20 events"
        " (20 min) ahead; precision 50%, against 21% by chance."
    )
