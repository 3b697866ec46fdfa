"""The streaming kernel of a count channel. `stream.step_counts` is its entry."""
