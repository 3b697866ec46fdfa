"""Regimes of a count series: stretches of time with their own mean. See docs/regimes.md.

The model is RrNGINAR, a Markov chain of regimes, in each of which a count is a thinned earlier
count plus a new geometric one. RENES is a clustering that finds regimes without fitting the model.

- `fit` is the entry for a whole series. Its `search` starts from RENES (`renes`, `kmeans`,
  `cluster`, `weights`) and runs `em` on the `exact` smoother.
- `model` holds the parameters, and `simulation` draws from them.
- `live` follows many entities' counts one at a time, for the engine.
"""

from streamcat.regimes.fit import RegimeFit, fit_regimes
from streamcat.regimes.model import RegimeModel
from streamcat.regimes.simulation import simulate
from streamcat.regimes.weights import calibrate_weights

__all__ = ["RegimeFit", "RegimeModel", "calibrate_weights", "fit_regimes", "simulate"]
