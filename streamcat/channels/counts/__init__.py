"""Count channels, such as alarms an hour. The model itself is `streamcat.regimes.live`.

This package joins it to the engine: `kind` declares its arrays, `step` runs it and reports its
results, and `scores` keeps the summary's figures.
"""
