"""What a kernel is told of the events, and what it tells the rest of the engine.

Each array has room for E events, of which a kernel steps the first `count`.
"""

import math
from typing import NamedTuple

from streamcat.channels.layout import Array
from streamcat.kernels.jit import hot


class Events(NamedTuple):
    """What every kernel may know of the events."""

    row: Array  # (E,) the entity's row in the state arrays
    key: Array  # (E,) the entity's hash, from which its random numbers derive
    time: Array  # (E,) as given; NaN if there is none
    now: Array  # (E,) the entity's clock, which a late or wild time leaves alone; NaN before any
    n: Array  # (E,) the entity's event number, from 1
    context: Array  # (E, channels) each channel's latest code, this event included
    covariates: Array  # (E, covariates, 2) hashes of each one's value and rough size, or 0
    asking: int  # above 0, only write the forecast for such an event, listing up to so many items


class Signals(NamedTuple):
    """What all the channels have reported: NaN, or a code of -1, where an event lacks one."""

    p: Array  # (channels, E)
    surprise: Array
    tail: Array
    evidence: Array  # a likelihood ratio against the forecast, whose expectation is at most 1
    code: Array  # the value as a small whole number, for graphs and for other channels
    triggers: Array  # (E, triggers, 2) see `Trigger`
    features: Array  # (E, features) see `Feature`; it has no columns without a risk model


class SignalWriter(NamedTuple):
    """Where one channel reports."""

    signals: Signals
    channel: int
    triggers: Array  # the places of its own
    feature: int  # the place of its first, or -1 if none are wanted


@hot
def report(writer: SignalWriter, e: int, p: float, tail: float, evidence: float, code: int) -> None:
    """Give an event's scores."""
    signals, j = writer.signals, writer.channel
    signals.p[j, e], signals.surprise[j, e] = p, abs(math.log(p))  # not −0.0 where p is 1
    signals.tail[j, e], signals.evidence[j, e], signals.code[j, e] = tail, evidence, code


@hot
def report_forecast(writer: SignalWriter, e: int) -> None:
    """Say that the forecast that was asked for has been written."""
    writer.signals.p[writer.channel, e] = 1.0


@hot
def report_trigger(writer: SignalWriter, e: int, which: int, first: float, second: float) -> None:
    """Give the two numbers of the channel's trigger number `which`."""
    numbers = writer.signals.triggers[e, writer.triggers[which]]
    numbers[0], numbers[1] = first, second


@hot
def report_feature(writer: SignalWriter, e: int, which: int, value: float) -> None:
    """Give the channel's feature number `which`. It holds until it is given again."""
    if writer.feature >= 0:
        writer.signals.features[e, writer.feature + which] = min(max(value, -1e30), 1e30)


@hot
def clear_feature(writer: SignalWriter, e: int, which: int) -> None:
    """Say that the channel's feature number `which` is missing again, until it is given."""
    if writer.feature >= 0:
        writer.signals.features[e, writer.feature + which] = math.inf
