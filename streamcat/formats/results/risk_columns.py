"""The risks of a batch as Arrow's columns, for tables and for JSON Lines.

Putting a reason into words takes a step in Python. Many events share a reason, such as "temp is
38.5", so each different one is worded once.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamcat.channels.layout import Array
from streamcat.formats import arrays
from streamcat.results.events import Results
from streamcat.results.reasons import REASONS
from streamcat.results.risks import ACTIONS, PROBLEMS, RiskResults, model_name

Columns = Iterator[tuple[str, pa.Array]]


def risk_columns(results: Results) -> Columns:
    """The first risk under `risk`, and then any that go by names under `risks.NAME`."""
    by_name = {name: list(_columns(risk)) for name, risk in results.every_risk().items()}
    for key, column in next(iter(by_name.values()), ()):
        yield f"risk.{key}", column
    for name in results.risks:
        yield from ((f"risks.{name}.{key}", column) for key, column in by_name[name])


def worded(risk: RiskResults) -> list[pa.Array]:
    """Each event's first reason, its second, and so on, as coded text with nulls for none.

    An event without a risk has its note in the place of the first.
    """
    columns = risk.columns
    is_given = columns["reasons"] > 0
    numbers = np.empty((int(is_given.sum()), 4))  # of each reason: its phrase, value and details
    numbers[:, 0], numbers[:, 1] = columns["reasons"][is_given], columns["values"][is_given]
    numbers[:, 2:] = columns["details"].reshape(-1, REASONS, 2)[is_given]
    packed = pa.Array.from_buffers(pa.binary(32), len(numbers), [None, pa.py_buffer(numbers)])
    codes = np.full(is_given.shape, -1, np.int32)
    codes[is_given] = found = arrays.to_numpy(pc.dictionary_encode(packed).indices, np.int32)
    distinct = np.empty((int(found.max(initial=-1)) + 1, 4))
    distinct[found] = numbers
    phrases = risk.phrases
    words = [
        phrases[int(k) - 1].words(value, first, second)
        for k, value, first, second in distinct.tolist()
    ]
    texts = arrays.strings(words)
    return [_coded(texts, codes[:, k]) for k in range(REASONS)]


def models(risk: RiskResults) -> pa.Array:
    """The name of the model that gave each risk, as coded text."""
    ids, codes = np.unique(risk.columns["model"], return_inverse=True)
    names = arrays.strings([model_name(number) for number in ids.tolist()])
    return _coded(names, np.where(risk.columns["model"] > 0, codes, -1))


def actions(risk: RiskResults) -> pa.Array:
    """What was decided on each event, as coded text."""
    return _coded(arrays.strings(ACTIONS), risk.columns["action"])


def _columns(risk: RiskResults) -> Columns:
    yield "p", arrays.to_arrow(risk.p, ~np.isnan(risk.p))
    because, *others = (words.cast(pa.string()) for words in worded(risk))
    for words in others:
        both = pc.binary_join_element_wise(because, words, arrays.scalar("; "))
        because = pc.coalesce(both, because, words)
    yield "because", pc.dictionary_encode(arrays.blank_out(because, np.isnan(risk.p)))
    yield "model", models(risk)
    yield "problem", _coded(arrays.strings(list(PROBLEMS.values())), risk.columns["problem"] - 1)
    if "action" in risk.columns:
        yield "action", actions(risk)
    if (shadow := risk.columns.get("shadow")) is not None:
        yield "shadow", arrays.to_arrow(shadow, ~np.isnan(shadow))


def _coded(texts: pa.Array, codes: Array) -> pa.Array:
    indices = arrays.to_arrow(codes.astype(np.int32), codes >= 0)
    return pa.DictionaryArray.from_arrays(indices, texts, safe=False)
