"""Count channels: regimes and a level, from `streamcat.regimes.live`."""
