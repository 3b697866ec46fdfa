"""The report of a replay, the plots, and the scoring of alerts against outcomes."""
