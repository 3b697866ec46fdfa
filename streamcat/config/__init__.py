"""Plain, frozen dataclasses that hold what a user has set, with each default stated once.

They know nothing of the models. `engine/settings.py` puts them together as `Settings`.
"""
