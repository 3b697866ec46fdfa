"""What is known beside the labels: covariates, times and offers. See docs/lava.md.

They correct a categorical channel's blend twice: when its forecast is issued, with what is known
then, and when the next event arrives, with that event's own time and offers.
"""
