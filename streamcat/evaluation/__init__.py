"""Measuring how well forecasts, risks and alerts foretold what later happened.

`streamcat evaluate` goes through these modules in order:

1. `recording.py` writes down, on disk, what was said of each event as the log is replayed.
2. `truth.py` labels each event by what the whole log shows.
3. `sums.py` adds up the labelled events by bucket of entities, and `bootstrap.py` resamples those
   buckets. `rules.py` turns a rival score into alerts, and `leaks.py` looks for a giveaway.
4. `risk_scores.py` and `channel_scores.py` make the figures, and `evidence.py` one document.

`metrics.py` and `cautions.py` also serve a replay's own summary.
"""
