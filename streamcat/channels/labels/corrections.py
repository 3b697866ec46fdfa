"""The stages at which offers, timing and covariates correct a categorical forecast."""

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


class Correcting(NamedTuple):
    """What all the stages work on."""

    context: corrections.Context
    last_forecast: LastForecast
    history: Array
    blended: Array  # (codes,) the forecast before any correction
    issued: Array  # (codes,) and as it was issued
    events: Events
    given: Input


@hot
def catch_up(
    e: int, own: Correcting, state: State, population: Population, column: Array, forecast: int
) -> None:
    """Make the last forecast anew if labels have been listed since, so that their offers count.

    `forecast` is the program of `step.forecast`, which reads the latent member from `column`.
    """
    last_forecast, row, ids = own.last_forecast, own.events.row[e], population.ids
    just_listed = own.given.code[e] >= JUST_LISTED  # which its own event must not know
    frequency = population.earlier_frequency if just_listed else population.frequency
    promised, listed_ids = (
        last_forecast.next[row, : last_forecast.listed[row]],
        last_forecast.ids[row],
    )
    newer, unlisted = 0.0, last_forecast.members[row, 0, LATENT]
    for k in range(1, len(frequency)):
        if is_newer(k, promised, listed_ids, ids):
            newer += frequency[k]
            unlisted += last_forecast.members[row, k, LATENT] if k < len(promised) else 0.0
    if not newer:
        return
    for k in range(len(frequency)):
        shares = k == 0 or is_newer(k, promised, listed_ids, ids)
        share = frequency[k] / (frequency[0] + newer)
        column[k] = unlisted * share if shares else last_forecast.members[row, k, LATENT]
    forget_replaced(state, row, ids)
    last_forecast.listed[row] = 0
    run(forecast, e)
    corrections.issue_again(
        own.context, row, last_forecast.next[row, : len(frequency)], last_forecast.next[row]
    )


@hot
def on_arrival(e: int, own: Correcting) -> None:
    """Correct the promised forecast by the event's own time and offers."""
    last_forecast, row = own.last_forecast, own.events.row[e]
    served, history = last_forecast.next[row, : last_forecast.listed[row]], own.history[row]
    for k in range(len(served)):
        own.issued[k], own.blended[k] = served[k], last_forecast.members[row, k, SERVED]
    corrections.arrive(own.context, own.events, e, history[LAST], history[SECOND], served)


@hot
def learn_context(e: int, own: Correcting) -> None:
    """Take in the outcome, and have the corrected forecast scored as the served one."""
    last_forecast, row = own.last_forecast, own.events.row[e]
    listed, code = last_forecast.listed[row], own.given.code[e] % JUST_LISTED
    outcome = find_label(last_forecast.ids[row, :listed], code, own.given.id[e])
    blended, issued = own.blended[:listed], own.issued[:listed]
    corrections.learn(own.context, own.events, e, blended, issued, outcome)
    for k in range(listed):
        last_forecast.members[row, k, SERVED] = last_forecast.next[row, k]


@hot
def on_issue(e: int, own: Correcting) -> None:
    """Correct the forecast that has just been blended."""
    last_forecast, row = own.last_forecast, own.events.row[e]
    issued, history = last_forecast.next[row, : last_forecast.listed[row]], own.history[row]
    corrections.issue(own.context, own.events, e, history[LAST], history[SECOND], issued)
