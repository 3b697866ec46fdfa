"""The columns of a table of results that hold the risks."""

from collections.abc import Iterator

import numpy as np

from streamcat.channels.layout import Array
from streamcat.results.events import Results
from streamcat.results.risks import ACTIONS, PROBLEMS, RiskResults, model_name
from streamcat.values.batch import Text


def risk_columns(results: Results) -> Iterator[tuple[str, Array | Text]]:
    """The first risk under `risk`, and then any that go by names under `risks.NAME`."""
    by_name = {name: list(_columns(risk)) for name, risk in results.every_risk().items()}
    for key, column in next(iter(by_name.values()), ()):
        yield f"risk.{key}", column
    for name in results.risks:
        yield from ((f"risks.{name}.{key}", column) for key, column in by_name[name])


def _columns(risk: RiskResults) -> Iterator[tuple[str, Array | Text]]:
    columns = risk.columns
    yield "p", risk.p
    yield "because", risk.reasons_in_words()
    ids, codes = np.unique(columns["model"], return_inverse=True)
    names = [model_name(number) for number in ids.tolist()]
    yield "model", Text(names, np.where(columns["model"] > 0, codes, -1).astype(np.int32))
    yield "problem", Text(list(PROBLEMS.values()), columns["problem"].astype(np.int32) - 1)
    if "action" in columns:
        yield "action", Text(ACTIONS, columns["action"].astype(np.int32))
    if "shadow" in columns:
        yield "shadow", columns["shadow"]
