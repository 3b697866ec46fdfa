"""The guesses in their order: the entity and the time, the layout, and then each channel."""

import dataclasses
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

import numpy as np

from streamcat.config.log_format import MESSAGE_KINDS, LogFormat
from streamcat.formats.names import Notice, shown
from streamcat.logs.files.detect import kind_of
from streamcat.logs.guess import layouts
from streamcat.logs.guess.clock import Clock, find_clocks, ranked
from streamcat.logs.guess.entity import find_entities
from streamcat.logs.guess.kinds import guess_kind
from streamcat.logs.guess.messages import suggest_for_messages
from streamcat.logs.guess.names import CALENDAR, Name
from streamcat.logs.guess.sample import Codes, Column, Sample, combined, decides, read_sample
from streamcat.logs.guess.suggestion import Guess, Suggestion
from streamcat.logs.output import StrPath
from streamcat.logs.source import Source, display_name, naming
from streamcat.values.limits import MAX_CHANNELS


def suggest(path: StrPath, how: LogFormat, notice: Notice = lambda _: None) -> Suggestion:
    """Look at the start of a log. Whatever `how` already says is kept."""
    with ExitStack() as stack, naming(display_name(path)):
        source = Source(path, stack)
        if (kind := kind_of(source, how)) not in MESSAGE_KINDS:
            return _Guesser(read_sample(kind, source, how, notice), how).suggestion()
        found = suggest_for_messages(kind, source, how, notice)
        return dataclasses.replace(found, guesses=_within_limit(found.guesses, MAX_CHANNELS))


class _Guesser:
    """Each step takes its columns out of the sample."""

    def __init__(self, sample: Sample, how: LogFormat) -> None:
        self._sample, self._how = sample, how
        self._offers: dict[str, list[str]] = {}
        self._doubts: dict[str, str] = {}

    def suggestion(self) -> Suggestion:
        sample, how = self._sample, self._how
        pair = sample.take(*how.long) if how.long else []
        given = [Clock(sample.take(*how.time_columns), how)] if how.time else []
        clocks = find_clocks(sample, dataclasses.replace(how, time_format=None) if given else how)
        entity = sample.take(how.entity)[0] if how.entity else self._entity(given, clocks, pair)
        who = entity.codes if entity else np.zeros(sample.rows, np.int32)
        clocks = [clock for clock in clocks if entity not in clock.columns]
        clock = given[0] if given else self._time(ranked(clocks, who))
        if clock and clock.doubt:
            self._doubts["time_format"] = clock.doubt
        guesses = list(self._other_times(clocks))
        if not pair and (long := layouts.long_columns(sample)):
            pair = sample.take(*long)
        if pair:
            guesses += self._long_channels(pair[0], pair[1], who)
        else:
            guesses += self._channels(who, combined(who, clock.codes) if clock else None)
        how = dataclasses.replace(
            how,
            entity=how.entity or (entity.title if entity else None),
            time=how.time or (clock.title if clock else None),
            long=[column.title for column in pair] or None,
        )
        guesses = _within_limit(guesses, MAX_CHANNELS - sum(map(len, self._offers.values())))
        choices = {guess.name for guess in guesses if guess.kind == "categorical"}
        offers = {name: keys for name, keys in self._offers.items() if name in choices}
        return Suggestion(how, sample.rows, guesses, offers, self._doubts)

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
        titles = [column.title for column in others if not _same(column, first.column)]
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
            doubts.append("its numbers are taken as seconds")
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
            is_time = not clock.is_plain_number or column.name.last == "offset"
            if is_time and len(clock.columns) == 1 and column.title in self._sample.columns:
                del self._sample.columns[column.title]
                yield Guess(column.title, None, "a date or time")

    def _long_channels(self, key: Column, value: Column, who: Codes) -> Iterator[Guess]:
        """The commonest first, if there are too many."""
        others = list(self._sample.columns.values())
        worded = next((c for c in others if _same(c, key) and c.share(r"[a-zA-Z]{2}") > 0.5), None)
        counts = np.bincount(key.codes[key.codes >= 0])
        common = np.argsort(-counts, kind="stable")[: 2 * MAX_CHANNELS]
        for code in sorted(common.tolist()) if key.kinds <= MAX_CHANNELS else common.tolist():
            rows = key.codes == code
            own, meaning = value.part(key.values[code].as_py(), rows), None
            if worded and key.share(r"\d") > 0.5:
                meaning = worded.text[int(rows.argmax())].as_py()
                own.name = Name(meaning or own.title)
            guess = guess_kind(own, who[rows])
            yield guess._replace(why=f"{shown(meaning)}: {guess.why}") if meaning else guess
        yield from (Guess(c.title, None, "a long log has no other columns") for c in others)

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
            elif twin := next(twins, None):
                guess = Guess(column.title, None, f"it restates {shown(twin.title)}")
            elif (
                items and guess.kind and moments is not None and not decides(moments, column.codes)
            ):
                guess = Guess(column.title, None, "it varies within a basket")
            elif guess.kind == "categorical":
                labels.append(column)
            yield guess
        yield from (Guess(title, "basket", "lists of items") for title in self._sample.lists)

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


def _same(one: Column, other: Column) -> bool:
    """Whether two columns group the rows alike."""
    alike = one.kinds == other.kinds and one.filled == other.filled
    return alike and decides(one.codes, other.codes) and decides(other.codes, one.codes)


def _restates(one: Column, other: Column) -> bool:
    """The same, on more evidence than chance would give."""
    return 2 < one.kinds < one.filled - 5 and _same(one, other)


def _either(titles: Iterable[str]) -> str:
    return " or ".join(map(shown, list(titles)[:4]))


def _within_limit(guesses: list[Guess], most: int) -> list[Guess]:
    for i in [i for i, guess in enumerate(guesses) if guess.kind][most:]:
        guesses[i] = Guess(guesses[i].name, None, f"over the limit of {MAX_CHANNELS} channels")
    return guesses
