"""Baskets: several items an event, from a catalogue of up to a million. See docs/baskets.md."""
