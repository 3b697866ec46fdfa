"""Binding a categorical channel's named arrays to its kernels.

Kernels take tuples of arrays, and the engine holds arrays by name. This module packs the one into
the other, once, when the engine builds its program.
"""

from collections.abc import Collection
from typing import Any

import numpy as np

from streamcat.channels.context.model import Corrections
from streamcat.channels.labels import blend, corrections, members, scores, step, unlisted
from streamcat.channels.layout import Array, Arrays, pick, stable_hash
from streamcat.channels.part import SCORE, Binding
from streamcat.kernels.program import Call, Program
from streamcat.kernels.simd import LANES
from streamcat.lava import stream
from streamcat.lava.population import Prior


def bind(
    arrays: Binding, hints: Array, context: Corrections, watches: Collection[Any], salt: int
) -> Call:
    """The call that steps the channel, with each of its stages bound as an inner program.

    `hints` is described at `step.forecast`. `salt` makes this channel's random numbers its own.
    """
    events, given = arrays.events, pick(step.Input, arrays.inputs)
    groups = (step.LastForecast, members.EntityCounts, stream.Latent)
    state = step.State._make(pick(group, arrays.state) for group in groups)
    population, sums = _population(arrays.population), arrays.statistics
    codes = len(population.ids)
    blending = blend.new_scratch(codes, measured=hints.size > 0)
    scratch = step.Scratch(blending, np.zeros(codes), scores.new_scratch(codes))

    pooled = sums["latent_slopes"].reshape(len(sums["latent_slopes"]), -1)
    filtering = (pooled, stream.new_workspace(state.latent), scratch.column, salt)
    latent = Call(
        step.step_latent, (state, population, *filtering, events, given.code, arrays.writer)
    )
    forecast = Program(
        [Call(step.forecast, (state, population, scratch, hints, events, given.code))]
    )
    stages = step.Stages(
        Program([latent] if state.latent.cloud.shape[1] else []),
        forecast,
        *_corrections(arrays, context, state, given, (state, population, scratch.column, forecast)),
    )

    unwanted: Arrays = {"models": np.zeros((0, LANES), np.float32), "latent_mean": np.zeros((0, 0))}
    watched = step.Watches(
        np.array([stable_hash(watch.label) for watch in watches], np.uint64),
        np.array([max(watch.above, 1e-12) for watch in watches], np.float64),
    )
    learning = (_statistics(sums), pick(scores.Scores, sums, SCORE), scratch, stages, watched)
    flow = (events, given, pick(step.Output, unwanted | arrays.outputs), arrays.writer)
    return Call(step.step_labels, (state, population, *learning, *flow))


def _population(population: Arrays) -> step.Population:
    codes = int(population["codes"][0])
    return step.Population(
        population["ids"][:codes],
        population["frequency"][:codes],
        population["earlier_frequency"][: codes - 1],
        pick(members.Pooled, population),
        pick(Prior, population),
        population["weights"],
        population["joint"],
        pick(unlisted.Unlisted, population),
    )


def _statistics(sums: Arrays) -> step.Statistics:
    counts, rare = pick(members.Pooled, sums), pick(unlisted.UnlistedSums, sums)
    return step.Statistics(sums["outcomes"], counts, sums["slopes"], sums["shares"], rare)


def _corrections(
    arrays: Binding,
    context: Corrections,
    state: step.State,
    given: step.Input,
    catch_up_arguments: tuple[Any, ...],
) -> list[Program]:
    """The programs of the four stages in `corrections`. Those that are not needed are empty.

    `catch_up_arguments` are the arguments of `corrections.catch_up` that follow its `StageArrays`.
    """
    kernels = (corrections.on_arrival, corrections.learn_context, corrections.on_issue)
    if not context.in_use:
        return [Program([])] * (1 + len(kernels))
    capacity = len(arrays.population["ids"])
    stage_arrays = corrections.StageArrays(
        context.bind(arrays, capacity),
        state.last_forecast,
        state.counts.history,
        np.zeros(capacity),
        np.zeros(capacity),
        arrays.events,
        given,
    )
    catch_up = (
        [Call(corrections.catch_up, (stage_arrays, *catch_up_arguments))] if context.offers else []
    )
    return [Program(catch_up), *(Program([Call(kernel, (stage_arrays,))]) for kernel in kernels)]
