"""Regimes of a count series: the RrNGINAR model and the RENES clustering. See docs/regimes.md."""

from streamcat.regimes.fit import RegimeFit, fit_regimes
from streamcat.regimes.model import RegimeModel
from streamcat.regimes.simulation import simulate
from streamcat.regimes.weights import calibrate_weights

__all__ = ["RegimeFit", "RegimeModel", "calibrate_weights", "fit_regimes", "simulate"]
