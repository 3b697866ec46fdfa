"""Loading the code of a risk's fits with the stream's first event.

The first fit comes thousands of events into a live stream. Importing LAPACK and loading the kernels
there would hold that one event up for a large part of a second.
"""

from functools import cache

import numpy as np

from streamcat.channels.layout import zeros
from streamcat.kernels.simd import LANES
from streamcat.risk.additive import Examples, one_thread
from streamcat.risk.basis import Basis
from streamcat.risk.publishing import score_examples
from streamcat.risk.scoring import scorer_layout
from streamcat.risk.trees import Problem, fit_trees
from streamcat.risk.waiting.judged import keep_firsts


@cache
def preload_additive() -> None:
    """Load what the additive model's fit needs, once in each process."""
    features = np.zeros((1, LANES), np.float32)
    keep_firsts(*np.zeros((3, 0), np.int64))
    with one_thread():
        Basis.blank().design(features)
        score_examples(zeros(scorer_layout(LANES, 0)), features, [])


@cache
def preload_trees() -> None:
    """Load what the trees' fit needs, once in each process, by fitting two examples."""
    examples = Examples(np.zeros((2, 1), np.float32), np.arange(2.0), np.ones(2), np.zeros(2))
    fills = np.zeros(LANES, np.float32)
    fit_trees(Problem(examples, np.zeros(1, np.int64), fills, [], np.zeros(1), 1.0, seed=0))
