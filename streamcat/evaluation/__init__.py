"""Measuring how well forecasts, risks and alerts foretold what later happened."""
