"""Alerts: the rules for each entity, drift of the population, and their reasons in words."""
