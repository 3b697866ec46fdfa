"""The stages at which offers, timing and covariates correct a categorical forecast.

They join `step.step_labels` to `channels.context`. For one event they run in this file's order:
`catch_up`, `on_arrival`, `learn_context`, and, once the next forecast is blended, `on_issue`.
"""

from typing import NamedTuple

from streamcat.channels.context import step as corrections
from streamcat.channels.labels.members import LAST, LATENT, SECOND, SERVED
from streamcat.channels.labels.step import (
    JUST_LISTED,
    Input,
    LastForecast,
    Population,
    State,
    find_label,
    forget_replaced,
    is_newer,
)
from streamcat.channels.layout import Array
from streamcat.channels.signals import Events
from streamcat.kernels.jit import hot
from streamcat.kernels.program import run


class StageArrays(NamedTuple):
    """The arrays that all four stages work on."""

    context: corrections.Context
    last_forecast: LastForecast
    history: Array
    blended: Array  # (codes,) the forecast before any correction
    issued: Array  # (codes,) the forecast as it was issued, before the correction on arrival
    events: Events
    given: Input


@hot
def catch_up(
    e: int, arrays: StageArrays, state: State, population: Population, column: Array, forecast: int
) -> None:
    """Redo the entity's last forecast if labels have been listed since, so their offers count.

    `forecast` is the program of `step.forecast`, which reads the latent member from `column`.
    """
    last_forecast, row, ids = arrays.last_forecast, arrays.events.row[e], population.ids
    just_listed = arrays.given.code[e] >= JUST_LISTED  # which its own event must not know
    frequency = population.earlier_frequency if just_listed else population.frequency
    issued, listed_ids = (
        last_forecast.next[row, : last_forecast.listed[row]],
        last_forecast.ids[row],
    )
    newer, unlisted = 0.0, last_forecast.members[row, 0, LATENT]
    for k in range(1, len(frequency)):
        if is_newer(k, issued, listed_ids, ids):
            newer += frequency[k]
            unlisted += last_forecast.members[row, k, LATENT] if k < len(issued) else 0.0
    if not newer:
        return
    for k in range(len(frequency)):
        was_unlisted = k == 0 or is_newer(k, issued, listed_ids, ids)
        share = frequency[k] / (frequency[0] + newer)
        column[k] = unlisted * share if was_unlisted else last_forecast.members[row, k, LATENT]
    forget_replaced(state, row, ids)
    last_forecast.listed[row] = 0
    run(forecast, e)
    corrections.issue_again(
        arrays.context, row, last_forecast.next[row, : len(frequency)], last_forecast.next[row]
    )


@hot
def on_arrival(e: int, arrays: StageArrays) -> None:
    """Correct the entity's last forecast by the time and the offers of the event that has come."""
    last_forecast, row = arrays.last_forecast, arrays.events.row[e]
    served, history = last_forecast.next[row, : last_forecast.listed[row]], arrays.history[row]
    for k in range(len(served)):
        arrays.issued[k], arrays.blended[k] = served[k], last_forecast.members[row, k, SERVED]
    corrections.arrive(arrays.context, arrays.events, e, history[LAST], history[SECOND], served)


@hot
def learn_context(e: int, arrays: StageArrays) -> None:
    """Learn the corrections from the outcome, and have the corrected forecast scored as served."""
    last_forecast, row = arrays.last_forecast, arrays.events.row[e]
    listed, code = last_forecast.listed[row], arrays.given.code[e] % JUST_LISTED
    outcome = find_label(last_forecast.ids[row, :listed], code, arrays.given.id[e])
    blended, issued = arrays.blended[:listed], arrays.issued[:listed]
    corrections.learn(arrays.context, arrays.events, e, blended, issued, outcome)
    for k in range(listed):
        last_forecast.members[row, k, SERVED] = last_forecast.next[row, k]


@hot
def on_issue(e: int, arrays: StageArrays) -> None:
    """Correct the forecast that has just been blended, by the covariates and the timing so far."""
    last_forecast, row = arrays.last_forecast, arrays.events.row[e]
    issued, history = last_forecast.next[row, : last_forecast.listed[row]], arrays.history[row]
    corrections.issue(arrays.context, arrays.events, e, history[LAST], history[SECOND], issued)
