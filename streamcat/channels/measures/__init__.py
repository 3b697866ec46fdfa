"""Measurement channels: the latent VAR model with a number in place of a label."""
