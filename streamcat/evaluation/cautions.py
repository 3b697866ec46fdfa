"""Warnings that follow from a risk's figures. A replay's summary and `evaluate` share them.

Each is a dict with a `kind` and a `message`, or None if there is no cause for it.
"""

import math

from streamcat.results.reasons import percent

Caution = dict[str, str] | None

OF_THE_FIGURES = ("few_outcomes", "chance", "clock", "calibration", "subgroup")  # their kinds

FEWEST_OUTCOMES = 100  # the usual minimum for validating a prediction model
LEAST_AUROC = 0.55
LEAST_GAIN = 0.03  # in AUROC, over the clock
_CALIBRATED = (0.8, 1.25)  # of forecast over observed


def few_outcomes(outcomes: int) -> Caution:
    """When the figures rest on too few outcomes."""
    if outcomes >= FEWEST_OUTCOMES:
        return None
    message = (
        f"Only {outcomes:,} outcome{' supports' if outcomes == 1 else 's support'} these figures."
        f" They are uncertain until there are about {FEWEST_OUTCOMES}."
    )
    return {"kind": "few_outcomes", "message": message}


def no_better_than_chance(auroc: float) -> Caution:
    """When the risk hardly ranks events at all."""
    if auroc >= LEAST_AUROC:
        return None
    message = f"The risk is little better than chance (AUROC {auroc:.3f}), so do not rely on it."
    return {"kind": "chance", "message": message}


def barely_beats_clock(
    auroc: float, rival: float, clock: str, is_uncertain: bool = False
) -> Caution:
    """When a ranking by the `clock`, such as "elapsed time", does about as well."""
    if rival < LEAST_AUROC or (auroc - rival >= LEAST_GAIN and not is_uncertain):
        return None
    verdict = "barely beats" if auroc > rival else "does not beat"
    message = f"The risk {verdict} {clock} alone: its AUROC is {auroc:.3f}, against {rival:.3f}."
    return {"kind": "clock", "message": message}


def miscalibrated(forecast: float, observed: float, is_sure: bool, where: str = "") -> Caution:
    """When the mean risk is well off the rate, and it `is_sure` that this is not luck."""
    ratio = forecast / observed if observed else math.inf
    if _CALIBRATED[0] <= ratio <= _CALIBRATED[1] or not is_sure:
        return None
    message = (
        f"The risk is too {'high' if ratio > 1.0 else 'low'}{where}: it averaged"
        f" {percent(forecast)}, and the outcome followed {percent(observed)} of the events."
    )
    return {"kind": "subgroup" if where else "calibration", "message": message}
