"""Keeping users' text from becoming a formula when a CSV file is opened in a spreadsheet."""

import re

# A spreadsheet set to split at semicolons or tabs starts a new cell after each of those too.
_CELL, _SIGN = r"(^|[;\t\r\n])", r'[ \t\r\n"]*[=+\-@＝＋－＠]'
FORMULA_START = _CELL + _SIGN  # a pattern that Arrow can search for too
_FORMULA = re.compile(f"{_CELL}(?={_SIGN})")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def defuse(text: str) -> str:
    """Put an apostrophe before whatever could start a formula. A plain number stays as it is.

    >>> defuse("=1+1"), defuse("-3")
    ("'=1+1", '-3')
    """
    text = text.replace("\0", "\ufffd")
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub(r"\1'", text)
