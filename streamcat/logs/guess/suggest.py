"""The guesses in their order: the entity and the time, the layout, and then each channel."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from streamcat.config.log_format import MESSAGE_KINDS, LogFormat
from streamcat.errors import InputError
from streamcat.formats.columns.doubts import separator_of
from streamcat.formats.names import Notice, shown
from streamcat.formats.placeholders import placeholders_among
from streamcat.logs.files.detect import kind_of
from streamcat.logs.guess import layouts
from streamcat.logs.guess.clock import Clock, find_clocks, ranked
from streamcat.logs.guess.entity import find_entities
from streamcat.logs.guess.kinds import guess_kind
from streamcat.logs.guess.long import LongGuesser, unit_column
from streamcat.logs.guess.messages import suggest_for_messages
from streamcat.logs.guess.names import CALENDAR, ITEMS, Name
from streamcat.logs.guess.payments import Payments, find_payments, is_verdict_time
from streamcat.logs.guess.sample import (
    Codes,
    Column,
    Sample,
    combined,
    decides,
    read_sample,
    same_groups,
)
from streamcat.logs.guess.suggestion import Guess, Suggestion
from streamcat.logs.guess.trial import try_out
from streamcat.logs.guess.unread import unread_layout
from streamcat.logs.output import StrPath
from streamcat.logs.source import Source, display_name, naming
from streamcat.store.archive_log import is_archive
from streamcat.values.limits import MAX_CHANNELS

_UNITS: dict[str | None, str] = {
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "excel": "a spreadsheet's days",
}
_ENVELOPE = ("before.", "source.", "transaction.", "ts_", "op")  # of a change event, beside `after`


def suggest(path: StrPath, how: LogFormat, notice: Notice = lambda _: None) -> Suggestion:
    """Look at the start of a log. Whatever `how` already says is kept."""
    with ExitStack() as stack, naming(display_name(path)):
        if is_archive(path):
            raise InputError("an archive has its own settings, so a command needs none to read it")
        source = Source(path, stack)
        if (kind := kind_of(source, how)) in MESSAGE_KINDS:
            return _completed(suggest_for_messages(kind, source, how, notice))
        found = _completed(_Guesser(read_sample(kind, source, how, notice), how).suggestion())
        if kind == "parquet" or not source.is_pipe:
            try_out(found, source, kind)
        return found


def _completed(found: Suggestion) -> Suggestion:
    """The suggestion with its pairs split, within the limit, and with what its guesses imply."""
    pairs = {guess.name: guess.parts for guess in found.guesses if guess.parts}
    guesses = [g._replace(name=name) for g in found.guesses for name in g.parts or [g.name]]
    others = sum(map(len, found.offers.values())) + (len(found.parties) + 4) * bool(found.risk)
    guesses = _within_limit(guesses, MAX_CHANNELS - others)
    choices = {guess.name for guess in guesses if guess.kind == "categorical"}
    offers = {name: keys for name, keys in found.offers.items() if name in choices}
    units = {guess.name: guess.unit for guess in guesses if guess.unit}
    messages = dataclasses.replace(found.how.messages, units={**units, **found.how.messages.units})
    how = dataclasses.replace(found.how, pairs={**pairs, **found.how.pairs}, messages=messages)
    if ranged := [shown(guess.name) for guess in guesses if guess.valid]:
        found.doubts["valid"] = (
            f"the lowest value of {', '.join(ranged[:8])} seems to mean no signal, so a valid range"
            " rejects it; remove the range where it can be a true reading"
        )
    return dataclasses.replace(found, how=how, guesses=guesses, offers=offers)


class _Guesser:
    """Each step takes its columns out of the sample, and adds to the suggestion."""

    def __init__(self, sample: Sample, how: LogFormat) -> None:
        self._sample, self._how = sample, how
        self._found = Suggestion(how, sample.rows)
        self._offers, self._doubts = self._found.offers, self._found.doubts

    def suggestion(self) -> Suggestion:
        sample, how = self._sample, self._how
        long = sample.take(*how.long) if how.long else []
        given = [Clock(sample.take(*how.time_columns), how)] if how.time else []
        if how.known_at:
            sample.take(how.known_at)
        self._set_aside()
        clocks = find_clocks(sample, dataclasses.replace(how, time_format=None) if given else how)
        entity = sample.take(how.entity)[0] if how.entity else self._entity(given, clocks, long)
        who = self._who(entity) if entity else np.zeros(sample.rows, np.int32)
        clocks = [clock for clock in clocks if entity not in clock.columns]
        own_times = [clock for clock in clocks if not is_verdict_time(clock)] or clocks
        clock = given[0] if given else self._time(ranked(own_times, who))
        if clock:
            self._propose(time=clock.title, time_format=clock.unit)
            self._doubts |= {"time_format": clock.doubt} if clock.doubt else {}
        payments = None if long or not entity else find_payments(sample, who, clock, clocks)
        if payments and payments.event_id:
            self._take_payments(payments)
        self._found.guesses += self._other_times(clocks)
        if payments:
            self._found.guesses += self._beside_verdicts(payments, who)
        elif long or (long := self._long_columns()):
            self._found.guesses += self._long_channels(long, who, clock)
        else:
            moments = combined(who, clock.codes) if clock else None
            self._found.guesses += self._with_returns(list(self._channels(who, moments)))
        return self._found

    def _propose(self, **settings: Any) -> None:
        """Add settings of the log's format, except those that it already has."""
        how = self._found.how
        new = {key: value for key, value in settings.items() if value and not getattr(how, key)}
        self._found.how = dataclasses.replace(how, **new)

    def _set_aside(self) -> None:
        """Take out the columns of a layout that is not read, and the envelope of a change event."""
        sample, reasons = self._sample, dict[str, str]()
        if not self._how.long and (unread := unread_layout(sample)):
            self._doubts["the layout"] = unread.advice
            reasons |= dict.fromkeys(unread.titles, "see the note on the layout")
        if "op" in sample.columns and any(title.startswith("after.") for title in sample.columns):
            outer = (title for title in sample.columns if title.startswith(_ENVELOPE))
            reasons |= dict.fromkeys(outer, "it describes the change, and not the row")
        for title in (title for title in [*sample.columns, *sample.lists] if title in reasons):
            if title != self._how.entity:
                self._found.guesses.append(Guess(title, None, reasons[title]))
                sample.columns.pop(title, None)
        sample.lists = [title for title in sample.lists if title not in reasons]

    def _who(self, entity: Column) -> Codes:
        """Each row's entity. A blank, or a placeholder such as `guest`, is nobody."""
        listed = entity.values.to_pylist()
        nobody = placeholders_among(listed, np.bincount(entity.codes + 1, minlength=1)[1:])
        nobody += [""] * (entity.fullness < 1)
        self._propose(entity=entity.title, no_entity=nobody)
        who = np.where(
            np.isin(entity.codes, [listed.index(n) for n in nobody if n]), -1, entity.codes
        )
        if nobody:
            named = " or ".join(shown(name) if name else "blank" for name in nobody)
            self._doubts["no_entity"] = (
                f"{(who < 0).mean():.0%} of the rows are left out, since their entity is {named},"
                " which seems to name no one person"
            )
        return who

    def _long_columns(self) -> list[Column]:
        titles = layouts.long_columns(self._sample)
        return self._sample.take(*titles) if titles else []

    def _take_payments(self, payments: Payments) -> None:
        assert payments.event_id
        found = self._found
        self._sample.take(*(column.title for column in payments.columns))
        found.risk = {"outcome": payments.outcome.title, "event_id": payments.event_id.title}
        found.risk |= {"maturity": payments.maturity} if payments.maturity else {}
        found.parties = [party.title for party in payments.parties]
        found.amount = payments.amount.title if payments.amount else None
        self._propose(verdict_time=payments.verdict_time and payments.verdict_time.title)

    def _beside_verdicts(self, payments: Payments, who: Codes) -> Iterator[Guess]:
        """A payment's other columns inform its risk, and need no forecast."""
        if payments.doubt:
            self._doubts["risk"] = payments.doubt
        for column in self._sample.columns.values():
            guess = guess_kind(column, who)
            if payments.gives_away(column):
                guess = Guess(column.title, None, "it gives the verdict away")
            elif guess.kind and payments.event_id and not guess.parts:
                guess = Guess(column.title, "covariates", guess.why)
            yield guess

    def _entity(self, given: list[Clock], clocks: list[Clock], pair: list[Column]) -> Column | None:
        best = given or ranked(clocks, np.zeros(self._sample.rows, np.int32))
        times = {column.title for clock in clocks for column in clock.columns}
        found = find_entities(self._sample, best[0].codes if best else None, times, bool(pair))
        if not found:
            self._doubts["entity"] = "no column looks like an entity, so the log is taken as one"
            return None
        first, *rest = found
        others = [one.column for one in rest if one.merit > first.merit - 3]
        # A column that names the same entities is no other choice.
        titles = [column.title for column in others if not same_groups(column, first.column)]
        if not first.is_sure:
            choices = f"{_either(titles)}, or none" if titles else "none"
            self._doubts["entity"] = f"{shown(first.column.title)} is only a guess; or {choices}"
        elif titles:
            self._doubts["entity"] = f"it could also be {_either(titles)}"
        return self._sample.columns.pop(first.column.title)

    def _time(self, clocks: list[Clock]) -> Clock | None:
        if not clocks:
            return None
        best, doubts = clocks[0], []
        rivals = (clock for clock in clocks if set(clock.columns).isdisjoint(best.columns))
        if others := [clock.title for clock in rivals if Name(clock.title).head not in CALENDAR]:
            doubts.append(f"it could also be {_either(others)}")
        if best.is_plain_number and not self._how.time_format:
            doubts.append(f"its numbers are taken as {_UNITS.get(best.unit, 'seconds')}")
        if best.fullness < 0.99:
            doubts.append(f"{1 - best.fullness:.0%} of the rows have no time, and will be rejected")
        if doubts:
            self._doubts["time"] = "; ".join(doubts)
        for column in best.columns:
            del self._sample.columns[column.title]
        return best

    def _other_times(self, clocks: list[Clock]) -> Iterator[Guess]:
        for clock in clocks:
            column = clock.columns[0]
            is_time = not clock.is_plain_number or column.name.last in ("offset", "date")
            if is_time and len(clock.columns) == 1 and column.title in self._sample.columns:
                del self._sample.columns[column.title]
                yield Guess(column.title, None, "a date or time")

    def _long_channels(
        self, long: list[Column], who: Codes, clock: Clock | None
    ) -> Iterator[Guess]:
        sample, (key, value, *fallbacks) = self._sample, long
        given = sample.take(self._how.unit)[0] if self._how.unit else None
        unit = given or unit_column(list(sample.columns.values()), key)
        self._propose(long=[column.title for column in long], unit=unit and unit.title)
        others = [column for column in sample.columns.values() if column is not unit]
        return LongGuesser(key, value.filled_from(fallbacks), unit, others, who, clock).guesses()

    def _channels(self, who: Codes, moments: Codes | None) -> Iterator[Guess]:
        yield from self._offered()
        columns = self._sample.columns.values()
        items = None if moments is None else layouts.basket_column(columns, moments)
        labels: list[Column] = [items] if items else []
        for column in columns:
            guess = guess_kind(column, who, moments)
            twins = (
                one for one in labels if guess.kind == "categorical" and _restates(column, one)
            )
            if column is items:
                why = f"rows of one entity and time, with items such as {column.examples()}"
                guess = Guess(column.title, "basket", why, other="categorical")
            elif separator := self._separator(column):
                guess = Guess(column.title, "basket", f"items joined by {shown(separator)}")
            elif twin := next(twins, None):
                guess = Guess(column.title, None, f"it restates {shown(twin.title)}")
            elif (
                items and guess.kind and moments is not None and not decides(moments, column.codes)
            ):
                guess = Guess(column.title, None, "it varies within a basket")
            elif guess.kind == "categorical":
                labels.append(column)
            yield guess
        yield from layouts.list_guesses(self._sample)

    def _separator(self, column: Column) -> str | None:
        """What joins the items in a column's cells. A log can have only one such setting."""
        if column.is_numeric or (column.share(r"^[\d\W]*$") > 0.5 and not column.name.says(ITEMS)):
            return None
        self._propose(item_separator=(separator := separator_of(column.values)))
        return separator if separator == self._found.how.item_separator else None

    def _with_returns(self, guesses: list[Guess]) -> list[Guess]:
        """The guesses, of which that on a column of quantities may become a setting."""
        basket = next((guess.name for guess in guesses if guess.kind == "basket"), None)
        self._propose(quantity=basket and layouts.quantity_among(self._sample, basket))
        why = "where it is negative, the row is a return and no purchase"
        return [
            Guess(g.name, None, why) if g.name == self._found.how.quantity else g for g in guesses
        ]

    def _offered(self) -> Iterator[Guess]:
        """Take out the columns that say what each label of some channel was offered at."""
        for choice in list(self._sample.columns.values()):
            for key, titles in layouts.offer_columns(choice, self._sample.columns).items():
                self._sample.take(*titles)
                if all(title.startswith(f"{key}.") for title in titles):
                    self._offers.setdefault(choice.title, []).append(key)
                else:
                    why = f"an offer for {shown(choice.title)}, if renamed to {key}.LABEL"
                    yield from (Guess(title, None, why) for title in titles)


def _restates(one: Column, other: Column) -> bool:
    """The same, on more evidence than chance would give."""
    return 2 < one.kinds < one.filled - 5 and same_groups(one, other)


def _either(titles: Iterable[str]) -> str:
    return " or ".join(map(shown, list(titles)[:4]))


def _within_limit(guesses: list[Guess], most: int) -> list[Guess]:
    for i in [i for i, guess in enumerate(guesses) if guess.kind][most:]:
        guesses[i] = Guess(guesses[i].name, None, f"over the limit of {MAX_CHANNELS} channels")
    return guesses
