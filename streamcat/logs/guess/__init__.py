"""Guessing what a log's columns are for, from their names and their first rows."""

from streamcat.logs.guess.suggest import suggest
from streamcat.logs.guess.suggestion import Guess, Suggestion

__all__ = ["Guess", "Suggestion", "suggest"]
