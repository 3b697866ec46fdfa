"""How long each entity's leaning toward its usual label lasts, for the report."""

from typing import NamedTuple

import numpy as np

from streamcat.channels.labels import members
from streamcat.channels.layout import Array, Arrays, pick
from streamcat.channels.part import Encoder
from streamcat.lava import readout, stream
from streamcat.lava.population import Prior

ARRAYS = ("dims", "tracks", "evidence", "couplings", "history", "own", "own_markov")


class Persistence(NamedTuple):
    """How persistent entities are. Each array has an item for each entity with a latent state."""

    key: Array  # the hash of its name
    label: Array  # its commonest, of those that have a dimension
    values: Array
    repeats: Array  # the share of its values that repeat the one before
    phi: Array  # that label's, with a 90% interval
    low: Array
    high: Array


def persistence(keys: Array, state: Arrays, front: Encoder) -> Persistence | None:
    """Read each entity's Φ for its commonest label, or None if no entity has a latent state.

    `state` holds the `ARRAYS` of the entities whose hashes are `keys`.
    """
    rows = np.flatnonzero(state["dims"])
    if not len(rows):
        return None
    state = {name: array[rows] for name, array in state.items()}
    latent = stream.Latent._make(state.get(name) for name in stream.Latent._fields)
    found = readout.read(latent, pick(Prior, front.population))
    codes = latent.tracks[:, stream.LABEL]
    counts = np.take_along_axis(state["own"][:, members.COUNTS], codes, axis=1)
    usual = np.arange(len(rows)), np.where(found.in_use, counts, -1).argmax(axis=1)
    moves = state["own_markov"]
    return Persistence(
        keys[rows],
        np.array(front.labels, object)[codes[usual] - 1],
        state["history"][:, members.STEPS],
        moves.trace(axis1=1, axis2=2) / moves.sum(axis=(1, 2)).clip(1),
        *(found.phi[usual], found.phi_low[usual], found.phi_high[usual]),
    )
