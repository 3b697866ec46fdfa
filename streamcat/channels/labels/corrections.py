"""The stages at which offers, timing and covariates correct a categorical forecast."""

from typing import NamedTuple

from streamcat.channels.context import step as corrections
from streamcat.channels.labels.members import LAST, LATENT, SECOND, SERVED
from streamcat.channels.labels.step import (
    JUST_LISTED,
    Input,
    Population,
    Promise,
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
    promise: Promise
    history: Array
    blended: Array  # (codes,) the forecast before any correction
    issued: Array  # (codes,) and as it was issued
    events: Events
    given: Input


@hot
def catch_up(
    e: int, own: Correcting, state: State, population: Population, column: Array, forecast: int
) -> None:
    """Make the promise anew if labels have been listed since, so that their offers count.

    `forecast` is the program of `step.forecast`, which reads the latent member from `column`.
    """
    promise, row, ids = own.promise, own.events.row[e], population.ids
    just_listed = own.given.code[e] >= JUST_LISTED  # which its own event must not know
    frequency = population.earlier_frequency if just_listed else population.frequency
    promised, listed_ids = promise.next[row, : promise.listed[row]], promise.ids[row]
    newer, unlisted = 0.0, promise.members[row, 0, LATENT]
    for k in range(1, len(frequency)):
        if is_newer(k, promised, listed_ids, ids):
            newer += frequency[k]
            unlisted += promise.members[row, k, LATENT] if k < len(promised) else 0.0
    if not newer:
        return
    for k in range(len(frequency)):
        shares = k == 0 or is_newer(k, promised, listed_ids, ids)
        share = frequency[k] / (frequency[0] + newer)
        column[k] = unlisted * share if shares else promise.members[row, k, LATENT]
    forget_replaced(state, row, ids)
    promise.listed[row] = 0
    run(forecast, e)
    corrections.issue_again(
        own.context, row, promise.next[row, : len(frequency)], promise.next[row]
    )


@hot
def on_arrival(e: int, own: Correcting) -> None:
    """Correct the promised forecast by the event's own time and offers."""
    promise, row = own.promise, own.events.row[e]
    served, history = promise.next[row, : promise.listed[row]], own.history[row]
    for k in range(len(served)):
        own.issued[k], own.blended[k] = served[k], promise.members[row, k, SERVED]
    corrections.arrive(own.context, own.events, e, history[LAST], history[SECOND], served)


@hot
def learn_context(e: int, own: Correcting) -> None:
    """Take in the outcome, and have the corrected forecast scored as the served one."""
    promise, row = own.promise, own.events.row[e]
    listed, code = promise.listed[row], own.given.code[e] % JUST_LISTED
    outcome = find_label(promise.ids[row, :listed], code, own.given.id[e])
    blended, issued = own.blended[:listed], own.issued[:listed]
    corrections.learn(own.context, own.events, e, blended, issued, outcome)
    for k in range(listed):
        promise.members[row, k, SERVED] = promise.next[row, k]


@hot
def on_issue(e: int, own: Correcting) -> None:
    """Correct the forecast that has just been blended."""
    promise, row = own.promise, own.events.row[e]
    issued, history = promise.next[row, : promise.listed[row]], own.history[row]
    corrections.issue(own.context, own.events, e, history[LAST], history[SECOND], issued)
