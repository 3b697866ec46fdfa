"""The stages at which offers, timing and covariates correct a categorical forecast."""

from typing import NamedTuple

from streamcat.channels.context import step as corrections
from streamcat.channels.labels.members import LAST, SECOND, SERVED
from streamcat.channels.labels.step import JUST_LISTED, Input, Promise, find_label
from streamcat.channels.layout import Array
from streamcat.channels.signals import Events
from streamcat.kernels.jit import hot


class Correcting(NamedTuple):
    """What all three stages work on."""

    context: corrections.Context
    promise: Promise
    history: Array
    blended: Array  # (codes,) the forecast before any correction
    issued: Array  # (codes,) and as it was issued
    events: Events
    given: Input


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
