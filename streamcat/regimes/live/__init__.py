"""The streaming model of a count channel. `stream.step_counts` is its entry.

The forecast is a `blend` of a smoothed level, a heavy tail and the entity's regimes. It is served
as a `histogram`. `records` names everything that an entity keeps.

- `level` smooths the counts, and `reaction` makes that level quicker where it lags.
- `tracker` filters the regimes at every count. Now and then `refresh` refits them, by `estimate`,
  and `numbering` keeps their numbers stable.
- `shocks` guards the models against wild counts, and `shift` detects lasting changes for alerts.
"""
