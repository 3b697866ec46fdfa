"""`streamcat compile`: fill the kernel cache before the first start, as in building an image."""

import argparse
import sys
from typing import Any

import numpy as np

from streamcat.cli import options
from streamcat.cli.compiling import compile_for
from streamcat.engine.settings import Settings
from streamcat.engine.warm_up import warm_up
from streamcat.errors import SettingsError
from streamcat.kernels.caching import cache_root

_EVERY_KIND: dict[str, Any] = {
    "categorical": ["brand"],
    "bins": {"pulse": [60]},
    "count": ["calls"],
    "measure": ["weight"],
    "basket": ["items"],
    "covariates": ["age"],
    "offers": {"brand": ["price"]},
    "timing": True,
    "risk": {"outcome": "fraud", "event_id": "payment"},  # which has the kernels of any risk
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE.toml", help="compile only what this file needs")
    parser.set_defaults(**options.no_settings())


def run(args: argparse.Namespace) -> None:
    if (root := cache_root()) is None:
        raise SettingsError("no folder can hold the kernels: set NUMBA_CACHE_DIR to a writable one")
    settings = options.settings_from(args) if args.config else Settings.from_dict(_EVERY_KIND)
    if settings.is_empty:
        raise SettingsError(f"{args.config} names no channel; leave it out to compile everything")
    compile_for([settings])
    warm_up(settings)
    if not args.config:
        _fit_offline()
    print(f"The kernels are compiled, in {root}", file=sys.stderr)


def _fit_offline() -> None:
    """What `fit`, `regimes` and `graph` use."""
    from streamcat import fit_graph, fit_latent, fit_regimes

    values = np.random.default_rng(0).integers(0, 3, (200, 2))
    fit_latent(values[:, 0])
    fit_regimes(values[:, 0])
    fit_graph(values, model="mltd")
