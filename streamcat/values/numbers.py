"""What a number is, however its locale writes it."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from streamcat.values.plain import Unusable, plain, shown

EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 is a thousand and more, or one and a bit

_MISSING = {"na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", "nil", "missing", "\\n"}
_MISSING |= {"", "nat", "(null)", "[null]", "<null>", "-", "--", "–", "—", ".", "?"}
_SIMPLE = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_TO_ASCII = {0xFF01 + i: 0x21 + i for i in range(94)} | {0x2212: ord("-")}
_SPACED = re.compile(r"[+-]?\d{1,3}([ \xa0\u202f\u2009'’]\d{3})+([.,]\d*)?")

_CODES = (
    "USD EUR GBP JPY CNY RMB INR CAD AUD NZD CHF SEK NOK DKK PLN CZK HUF BRL MXN ZAR KRW SGD HKD"
)
_CODES += " TWD TRY RUB AED SAR ILS THB IDR MYR PHP NGN RON Rs. Rs Rp RM kr. kr zł Kč Ft 円 元"
CURRENCY = rf"(?:[A-Z]{{0,2}}\$|[€£¥￥₹₩₽₺₪₫฿₦₱₴]|{'|'.join(map(re.escape, _CODES.split()))})"
_GUARDED = re.compile(r"""='?"(.*)"|'(?=[-+=(<>\d]|[^\w\s])([^']*)|=([-+]?[\d.,]+)""")
_MONEY = re.compile(
    rf"([-+−(]?)\s*(?:({CURRENCY})\s*([^a-zA-Z]+?)|([^a-zA-Z]+?)\s*({CURRENCY}))\s*(\)?)"
)


def as_number(value: Any, whole: bool = False) -> float:
    """NaN where the value is missing, and infinity where it is no number.

    That it should be `whole` can show that the comma of `1,234` is no decimal mark.
    """
    if isinstance(value, float) or type(value) is np.int64:
        return float(value)
    meant = value if type(value) is str else plain(value)
    if not isinstance(meant, str):
        return math.nan if meant is None else float(meant)
    if isinstance(value, Fraction) and abs(value) < 1e300:
        return float(value)
    text = meant.strip()
    if _SIMPLE.fullmatch(text):
        return float(text)
    text, currency = undecorated(text)
    mark = mark_of_currency(currency)
    if mark is None:
        mark = assumed_mark([text], whole=whole) if re.match(EITHER_WAY, text) else "."
    if mark is None:
        raise Unusable(f"{either_way(text)}; send it as a number")
    return parse(text, mark)


def undecorated(text: str) -> tuple[str, str]:
    """A number's text without a spreadsheet's guard against formulas, and its currency apart.

    >>> undecorated("($8.25)"), undecorated("'-12,50 €"), undecorated('="007"')
    (('(8.25)', '$'), ('-12,50', '€'), ('007', ''))
    """
    if len(text) > 64:
        return text, ""
    if guarded := _GUARDED.fullmatch(text):
        text = next(filter(None, guarded.groups()), "").strip()
    if money := _MONEY.fullmatch(text):
        return money[1] + (money[3] or money[4]).strip() + money[6], money[2] or money[5]
    return text, ""


def mark_of_currency(currency: str) -> str | None:
    """The decimal mark that goes with a currency sign, where custom leaves little doubt."""
    return "." if currency in ("$", "US$", "£", "¥", "￥", "₹") else None


def assumed_mark(
    unclear: Sequence[str],
    delimiter: str | None = None,
    whole: bool = False,
    has_integers: bool = False,
) -> str | None:
    """The decimal mark when all the values that have one could go either way, if it can be told."""
    seen = unclear[0][-4]
    # Whatever writes three decimals writes them always, and a count has none but zeros.
    has_fractions = any(not text.endswith("000") for text in unclear)
    if seen == ("," if delimiter == ";" else "."):  # the mark that goes with the delimiter
        return seen if seen == "." or not whole else None
    if (has_integers and (whole or delimiter == ",")) or (whole and has_fractions):
        return "," if seen == "." else "."
    return None


def either_way(text: str) -> str:
    """The fault of a number such as `1,234`."""
    return f"{shown(text)} could have a decimal mark or a thousands separator"


def parse(text: str, mark: str) -> float:
    """Like `as_number`, for trimmed text. The decimal `mark` decides where the text does not."""
    if text.lower() in _MISSING:
        return math.nan
    if not text.isascii():  # full-width digits and the minus sign, but not a power such as 10²
        text = text.translate(_TO_ASCII)
    if negative := re.fullmatch(
        r"\((\d[\d.,\s'’]*|[.,]\d+)\)|(\d[\d.,\s'’]*|[.,]\d+)-", text
    ):  # as ledgers write it
        text = "-" + (negative[1] or negative[2]).strip()
    if _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    for decimal, group in (".,", ",.") if mark == "." else (",.", ".,"):
        digits = rf"\d*|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+"
        if group == ",":  # 12,34,567, as India groups them
            digits += r"|[1-9]\d?(?:,\d\d)+,\d{3}"
        if re.fullmatch(rf"[+-]?(?:{digits})(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?", text):
            with suppress(ValueError):
                return float(text.replace(group, "").replace(decimal, "."))
    return math.inf
