"""The chance of an outcome, learned online from every channel. See docs/risk.md.

An event goes through a risk in four steps:

1. In a worker, `step.py` brings the entity's features up to date (`features.py`, `history.py`),
   scores them (`scoring.py`), picks the reasons (`explaining.py`) and may alert (`alarms.py`).
2. At the front (`front.py`), the event waits until its outcome is known (`waiting/`).
3. Then it is counted in the summary, and `fitter.py` learns from it (`additive.py`, `trees.py`,
   `calibration.py`). `budget.py` moves the threshold of the alerts.
4. The next merge hands the new model to the workers.

A risk of single events also reads `profiles.py` before the first step. `risks.py` is how the engine
addresses all of its risks.
"""
