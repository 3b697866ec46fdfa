"""Putting the model of a file in the place of an engine's own, while its entities go on."""

from typing import Any

import numpy as np

from streamcat.engine.model_file import ModelFile
from streamcat.engine.settings import Settings
from streamcat.risk.scoring import CODES

_MOST_AGE_EVENTS = 65_536  # so that a new stream's first merges are 1,024 events apart at most


def lay_model_over(shared: dict[str, Any], model: ModelFile, settings: Settings) -> list[str]:
    """Change an engine's `shared` state in place. Returns what it keeps of its own, in sentences.

    Entities know labels by their codes. If the file gives the labels other codes, the channels
    keep their populations, and the risks' effects are translated from label to label.
    """
    fronts, risks = shared["fronts"], [risk.part_name for risk in settings.risks]
    others = [name for name in fronts if name not in risks]
    clashing = [
        name for name in others if shared["position"] and _clash(fronts[name], model.fronts[name])
    ]
    for name in risks:
        learned, own = model.fronts[name], fronts[name]
        if clashing:
            _translate(learned, model.fronts, fronts)
        kept = ["stream", *["monitor"] * bool(shared["position"])]
        if settings.shadow and own["shadow"]["numbers"].any() and learned["keys"] == own["keys"]:
            kept += ["shadow", "fitter"]  # the shadow goes on as it was
        fronts[name] = learned | {key: own[key] for key in kept}
    for name in risks if clashing else fronts:
        fronts[name] = fronts[name] if name in risks else model.fronts[name]
        shared["statistics"].pop(name, None)
    if not shared["position"]:
        shared["born"] = -min(model.events, _MOST_AGE_EVENTS)
    if not clashing:
        return []
    listed = ", ".join(repr(name.partition(":")[2]) for name in clashing)
    return [
        f"The model lists the labels of {listed} otherwise than this engine does. So the risks are"
        " the model's, and the channels' forecasts go on as they were."
    ]


def _labels(front: dict[str, Any]) -> list[str]:
    """The labels of codes 1, 2 and so on, or a basket's items, from a front's snapshot."""
    if "catalogue" in front:
        return list(front["catalogue"][0])
    return list(front.get("vocabulary", front).get("labels", ()))


def _clash(own: dict[str, Any], theirs: dict[str, Any]) -> bool:
    """Whether a code that the engine's entities know would change its meaning."""
    labels = _labels(own)
    return labels != (_labels(theirs) if "catalogue" in own else _labels(theirs)[: len(labels)])


def _translate(learned: dict[str, Any], theirs: dict[str, Any], own: dict[str, Any]) -> None:
    """Give a risk from a file the engine's codes. A label that either lacks has no effect."""
    additive, trees = learned["fitter"]["additive"], learned["fitter"]["forest"]["trees"]
    feature, start, end, _ = additive["basis"]
    for row, f in enumerate(learned["labels"]):
        part = learned["keys"][f].rpartition(":")[0]
        their_codes = {label: code for code, label in enumerate(_labels(theirs[part]), 1)}
        sources = np.zeros(CODES, np.int64)  # for each of the engine's codes, the file's
        for code, label in enumerate(_labels(own[part]), 1):
            sources[code] = their_codes.get(label, 0)
        for table in (
            learned["served"]["effects"],
            learned["served"]["ranks"],
            *([trees["ranks"]] if trees else ()),
        ):
            table[row] = table[row, sources]
        # A column whose label the engine lacks gets the last code, which no label has.
        targets = np.full(CODES, CODES - 1)
        targets[sources[sources > 0]] = np.flatnonzero(sources)
        start[feature == f] = end[feature == f] = targets[start[feature == f].astype(np.int64)]
