"""Turning the arrays that the kernels wrote into the `Results` of a batch."""

from collections.abc import Mapping
from operator import attrgetter
from typing import Any

import numpy as np

from streamcat.alerts.reasons import explain
from streamcat.channels.fields import ChannelResults
from streamcat.channels.layout import Array
from streamcat.engine.model import ALERTS, ENTITY, Parts
from streamcat.engine.population import Population
from streamcat.results.events import Results
from streamcat.values.batch import Text


def assemble(
    population: Population,
    entity: Text,
    time: Array,
    outputs: Parts,
    closed: Mapping[str, Any],
    is_verdict: Array | None,
) -> Results:
    """Results from each part's `outputs`, and from what each channel's `Encoder.close` gave."""
    model, channels = population.model, {}
    for name, kind in model.kinds.items():
        values, label_sets = closed[name]
        outputs[name].pop("code", None)
        columns = population.encoders[name].decode(outputs[name] | values)
        channels[kind.channel.name] = ChannelResults(
            kind.results, kind.all_fields(), columns, label_sets
        )
    alerts = explain(outputs[ALERTS], channels, model.kinds.values(), model.triggers)
    concern, risks = outputs[ALERTS]["concern"], {}
    for risk in reversed(population.risks):
        risks[risk.settings.title], raised = risk.results(outputs[risk.name])
        concern, alerts = np.maximum(concern, outputs[risk.name]["concern"]), raised + alerts
    arrivals, risks = outputs[ENTITY], dict(reversed(risks.items()))
    return Results(
        *(entity, arrivals["n"], time, arrivals["flags"].astype(np.uint8), concern, channels),
        alerts=sorted(alerts, key=attrgetter("row")) if risks else alerts,
        risk=next(iter(risks.values()), None),
        key=arrivals["key"],
        risks=risks if population.risks.are_named else {},
        is_verdict=is_verdict,
    )
