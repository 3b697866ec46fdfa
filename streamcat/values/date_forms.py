"""The ways in which dates, periods and elapsed times are written.

With every digit turned into 0, a column has few distinct shapes, such as `00/00/0000 0:00 PM`.
The patterns here find the fields of a shape. `a`, `b` and `c` are the parts of a date as they come.
"""

import re
from functools import lru_cache

ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2}
ZONE_HOURS |= {"eest": 3, "jst": 9, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6}
ZONE_HOURS |= {"pst": -8, "pdt": -7}

MONTHS = ["january", "february", "march", "april", "may", "june", "july", "august"]
MONTHS += ["september", "october", "november", "december"]
# Each becomes a space for every byte, so that places in the shape are places in the data.
_AS_SPACES = {ord(char): " " * len(char.encode()) for char in "\xa0\u202f年月日"}

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_GAP = r"(?:(?:st|nd|rd|th)?(?:[-/_]|[.,]? +|\.)|(?<=0)(?=[a-z])|(?<=[a-z])(?=0))"
_DATE = (
    rf"{_WEEKDAY}(?P<a>0000|00?|{_NAME})(?P<gap>{_GAP})(?P<b>0000|00?|{_NAME})"
    rf"(?:{_GAP}(?P<c>0000|00?)\.?)?"
)
_ZONE = (
    rf" *(?P<zone>{'|'.join(ZONE_HOURS)})?"
    r" *(?:(?P<sign>[+-])(?P<zone_hour>00?):?(?P<zone_minute>00)?(?::(?P<zone_second>00))?"
    r"(?: [a-z]{3,5}| \([a-z ]+\))?)?(?:(?<=[z0])\[[\w/+-]+\])?"
)
_FRACTION = r"(?:[.,](?P<fraction>0{1,6})0*)?"
_HALF = r" *(?:(?P<half>[ap])\.? ?m\.?)?"
_CLOCK = rf"(?P<hour>00?)[:.h](?P<minute>00)(?:[:.](?P<second>00){_FRACTION})?{_HALF}{_ZONE}"
_TIGHT_CLOCK = rf"(?P<hour>00)(?::?(?P<minute>00)(?::?(?P<second>00){_FRACTION})?)?{_ZONE}"
_THEN = r"(?:t|,? +(?:at +)?|[:_-])"
_WEEK = r"(?:w|wk|week|kw|cw)[ .-]?(?P<week>00?)"
_PART = r"(?:q(?P<quarter>0)|[hs](?P<semester>0))"
_ELAPSED = rf"(?P<hour>0{{1,7}}):(?P<minute>00)(?::(?P<second>00){_FRACTION})?"
_SECONDS = rf"(?:(?P<second>0{{1,9}}){_FRACTION}s)?"

_FORMS = [
    rf"(?P<days>0{{1,6}})[. ](?=00:00:00){_ELAPSED}",  # elapsed, as .NET and Oracle write it
    rf"{_WEEKDAY}(?P<a>{_NAME})(?P<gap> +)(?P<b>00?) +(?=00?:){_CLOCK}",  # syslog's has no year
    rf"{_DATE}(?:{_THEN}{_CLOCK}| *)",
    rf"(?P<a>0000)(?P<b>00)(?P<c>00)(?:(?:[t_ -]|(?=00:?00)){_TIGHT_CLOCK})?",
    rf"(?P<a>0000)(?P<gap>-)(?P<b>00)-(?P<c>00)(?:[t ]{_TIGHT_CLOCK})?",
    rf"(?P<a>0000)(?P<gap>-)(?P<b>00)-(?P<c>00)(?=z|[+-]00:00){_ZONE}",
    rf"{_DATE}{_THEN}(?P<hour>00?) *(?P<half>[ap])\.? ?m\.?{_ZONE}",
    rf"{_DATE} +(?=0000){_TIGHT_CLOCK}",
    rf"{_WEEKDAY}(?P<a>{_NAME})(?P<gap> +)(?P<b>00?) +{_CLOCK} +(?P<c>0000)",  # C's ctime
    # Periods, which stand for their start.
    r"(?P<a>0000)(?P<gap>-)(?P<b>00)-(?P<c>00)/0000-00-00",
    r"(?P<a>0000)(?P<gap>[ -]?m)(?P<b>00?)",
    rf"(?P<a>0000)(?P<gap>[ /_-]?){_WEEK}(?:-?(?P<weekday>0))?(?:[t ]{_TIGHT_CLOCK})?",
    rf"{_WEEK}(?P<gap>,? |[/_-])(?P<a>0000)",
    rf"(?P<a>0000)(?P<gap>[ /_-]?){_PART}",
    rf"{_PART}(?P<gap>,? |[/_-]?)(?P<a>0000)",
    rf"(?P<a>0000)(?P<gap>-)(?P<yearday>000)(?:[t ]{_TIGHT_CLOCK})?",
    # Times without a date.
    rf"(?=00?:){_CLOCK}",
    rf"(?P<minus>-)?{_ELAPSED}",
    rf"(?P<back>-)?(?P<days>0{{1,6}}) days?(?:,? (?:(?P<minus>-)|\+)?{_ELAPSED})?",
    r"(?P<minus>(?P<back>-))?(?P<units>p)(?=0|t0)(?:(?P<days>0{1,6})d)?"
    rf"(?:t(?:(?P<hour>0{{1,7}})h)?(?:(?P<minute>0{{1,9}})m)?{_SECONDS})?",
]


@lru_cache(maxsize=1024)
def fields_of(shape: str) -> re.Match[str] | None:
    """Where the fields are in text whose digits are all 0, if it is a time."""
    shape = shape.translate(_AS_SPACES)
    if len(shape) >= 100 or not shape.isascii():
        return None
    return next(filter(None, (re.fullmatch(form, shape.lower()) for form in _FORMS)), None)


def month_number(name: str) -> int:
    """From 1, for an English name or its start in lower case. 0 for any other word."""
    return next((i for i, month in enumerate(MONTHS, 1) if month.startswith(name)), 0)
