"""Durable state: a journal of what was accepted, and checkpoints of the engine."""
