"""The names and the words of the features that `profiles.py` computes.

An event's `profile` is one row of numbers: three of the event itself, then those of each profile
(the entity's, and each party's), then those of each pair of the entity and a party, and last the
numbers that only reasons quote.
"""

from collections.abc import Sequence

from streamcat.channels.part import Feature
from streamcat.config.words import Words

AMOUNT, HOUR, WEEKDAY = range(3)
OF_THE_EVENT = 3
# Those of one profile. COUNTS, SPENDING, RATES and LATEST are the first of several.
GAP, COUNT, COUNTS, SURGE = 0, 1, 2, 6
RATIO, DEVIATION, SPENDING, DRIFT = 7, 8, 9, 11
YESES, RATES, LATEST, SINCE_YES, RUN = 12, 13, 17, 19, 20
PER_PROFILE = 21
PAIR_COUNT, PAIR_GAP, PAIR_YESES = range(3)
PER_PAIR = 3

# Names of outcomes that can be counted, as in "6 frauds".
_NOUNS = {"fraud", "chargeback", "dispute", "refund", "return", "cancellation", "complaint"}
_SPANS = {"1h": "hours", "1d": "days", "7d": "weeks", "30d": "months"}

# A feature's key, the name of its reason, the feature, and the user's columns that it is made from.
Described = tuple[str, str, Feature, tuple[str, ...]]


def profile_features(
    words: Words, outcome: str, parties: Sequence[str], amount: str | None
) -> tuple[list[Described], list[str]]:
    """The features in the order of an event's `profile`, and the keys of the quoted numbers."""
    yeses, money = _yeses(words.outcome, outcome), (amount,) if amount else ()
    plain = Feature(
        "amount", f"{amount} is ", fine=True, rises=bool(amount), told_as="profile:ratio"
    )
    described: list[Described] = [
        (f"event:{feature.key}", name, feature, columns)
        for name, feature, columns in [
            (amount or "amount", plain, money),
            ("time of day", Feature("hour", "the hour (UTC) is ", fine=True), ()),
            ("time of day", Feature("weekday", "it is ", form="weekday"), ()),
        ]
    ]
    owners = [("profile", words.entity, ()), *((f"party {p}", p, (p,)) for p in parties)]
    for prefix, name, columns in owners:
        where = f" {'at' if columns else 'for'} this {name}"
        groups = [
            ("pace", name, _pace(where), columns),
            ("amount", amount or "amount", _amounts(amount, name, where), columns + money),
            ("verdicts", name, _verdicts(yeses, where), columns),
        ]
        for group, reason, features, made_from in groups:
            # The entity's own amounts make one reason with the amount.
            group = reason if group == "amount" and not columns else f"{prefix} {group}"
            for feature in features:
                grouped = feature._replace(group=group)
                described.append((f"{prefix}:{feature.key}", reason, grouped, made_from))
    for party in parties:
        for feature in _of_pair(yeses, f" for this {words.entity} at this {party}"):
            grouped = feature._replace(group=f"pair {party}")
            described.append((f"pair {party}:{feature.key}", party, grouped, (party,)))
    return described, [f"{prefix}:last week" for prefix, _, _ in owners]


def _yeses(own_words: str | None, column: str) -> str:
    """What a reason counts, such as " frauds" or " events marked cancelled"."""
    word = (own_words or column).removeprefix("a ").removeprefix("an ")
    is_noun = word.lower() in _NOUNS or (word != (own_words or word) and " " not in word)
    is_regular = not word.endswith(("s", "x", "y", "z", "h"))
    return f" {word}s" if is_noun and is_regular else f" events marked {word}"


def _pace(where: str) -> list[Feature]:
    counts = [
        Feature(f"count {key}", "", f" events{where} in recent {unit}", "count", fine=key == "1h")
        for key, unit in _SPANS.items()
    ]
    return [
        Feature("gap", f"the last event{where} was ", " ago", "duration", fine=True),
        Feature("count", "", f" events{where} so far"),
        *counts,
        Feature("surge", f"the pace{where} ", " that of recent months", "ratio"),
    ]


def _amounts(amount: str | None, name: str, where: str) -> list[Feature]:
    usual, quotes = f" this {name}'s usual", ("event:amount", "")
    spending = [
        Feature(
            f"spending {key}", f"the total{where} in recent {unit} ", f"{usual} {amount}", "ratio"
        )
        for key, unit in list(_SPANS.items())[:2]
    ]
    return [
        Feature("ratio", f"{amount} ", usual, "ratio", True, bool(amount), quotes=quotes),
        Feature("deviation", f"{amount} lies ", f" deviations above{usual}", told_as="ratio"),
        *spending,
        Feature("drift", f"{amount}{where} in recent days ", " its usual", "ratio"),
    ]


def _verdicts(yeses: str, where: str) -> list[Feature]:
    """Whichever of these matters, a reason quotes the plain count."""
    things = yeses + where
    rates = [
        Feature(f"rate {key}", f"the rate of{things} in {span} is ", told_as="yeses")
        for key, span in [
            *((k, f"recent {_SPANS[k]}") for k in ("1d", "7d", "30d")),
            ("all", "all its time"),
        ]
    ]
    latest = [
        Feature(f"last {n}", "", f" of about the last {n} verdicts{where} were yes", "share")
        for n in (2, 8)
    ]
    ages = [
        Feature("since yes", f"the last of the{things} was ", " ago", "duration", fine=True),
        Feature("run", f"a run of{things} began ", " ago", "duration", fine=True),
    ]
    return [
        Feature("yeses", "", things, "verdicts", quotes=("last week", "since yes")),
        *rates,
        *(feature._replace(told_as="yeses") for feature in (*latest, *ages)),
    ]


def _of_pair(yeses: str, where: str) -> list[Feature]:
    return [
        Feature("count", "", f" events{where} so far"),
        Feature("gap", f"the last event{where} was ", " ago", "duration"),
        Feature("yeses", "", yeses + where, "verdicts"),
    ]
