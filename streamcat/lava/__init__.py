"""The latent VAR model for categorical series (LAVA-Cat), fitted by LAMORE.

`fit` estimates it from a whole series, and `stream` one event at a time.
"""
