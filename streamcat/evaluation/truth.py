"""Labelling each recorded event by what the whole log later shows.

The end of a log is not a no. An event whose horizon or maturity has not passed by then is left out,
whether or not its outcome has come. If the outcomes stop well before the log does, the log counts
as ending with the last of them.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from streamcat.channels.layout import Array
from streamcat.config.risk import Question, RiskSettings
from streamcat.evaluation.recording import Recording

UNKNOWN = -1

_FEWEST_OUTCOMES, _MISSED_OUTCOMES = 10, 15.0  # to call the silence at a log's end an outage


class Labels(NamedTuple):
    """A row for each event."""

    label: Array  # 1, 0, or UNKNOWN if it is left out
    outcome: Array  # the number of the yes that follows it, however much later, or -1
    ahead: Array  # the seconds until that
    is_last: Array  # whether it is the last event before its entity's verdict


class Truth:
    """One risk's outcomes. Ask for the `labels` of the recorded events once, in order."""

    def __init__(self, recording: Recording, place: int) -> None:
        self._recording, self._place = recording, place
        self._risk: RiskSettings = recording.plan.risks[place]
        self._answers = np.concatenate(recording.answers[place])
        self.left_out = Counter[str]()
        self.outcomes = len(self._answers)  # an upper bound on their numbers
        if self._risk.question is Question.EVENT:
            self.outcomes = 0
            latest_first = self._answers[::-1]
            self._answers = latest_first[np.unique(latest_first["event_id"], return_index=True)[1]]
        else:
            self._place_in_episodes()
            places = self._answers["time"] if self._risk.horizon else self._answers["row"]
            self._order = self._answers["episode"] + 1j * places  # sorts by episode, then place
            ranks = np.argsort(self._order, kind="stable")
            self._answers, self._order = self._answers[ranks], self._order[ranks]
        self._last_rows = self._find_last_rows()
        self.stopped_at = self._find_outage()
        self._end = self._last_judgeable_time()

    def labels(self, start: int, events: Array) -> Labels:
        """For the recorded events from number `start` on."""
        said = events["said"][:, self._place]
        label, outcome, ahead = self._by_question(start, events)
        is_event = self._is_event(events)
        causes = {
            "before_since": events["time"] < self._recording.plan.since,
            "no_risk_yet": np.isnan(said["p"]),
            "too_near_the_end": events["time"] > self._end,
            "no_verdict": label == UNKNOWN,
        }
        for cause, applies in causes.items():
            self.left_out[cause] += int((is_event & applies).sum())
            is_event &= ~applies
        is_last = np.isin(start + np.arange(len(events)), self._last_rows)
        return Labels(np.where(is_event, label, UNKNOWN), outcome, ahead, is_last)

    def _is_event(self, events: Array) -> Array:
        """Rows that only bring an outcome are not scored. With a horizon, no row with a yes is."""
        outcome = events["said"][:, self._place]["outcome"]
        if self._risk.question is Question.EVENT:
            return ~events["is_verdict"]
        brings_one = (
            outcome == 1.0 if self._risk.horizon else (outcome >= 0.0) & ~events["has_values"]
        )
        return ~(events["is_verdict"] | brings_one)

    def _by_question(self, start: int, events: Array) -> tuple[Array, Array, Array]:
        if self._risk.question is Question.EVENT:
            label = self._verdicts(events)
            outcome = np.where(label == 1, self.outcomes + (label == 1).cumsum() - 1, -1)
            self.outcomes += int((label == 1).sum())
            return label, outcome, np.full(len(events), np.nan)
        found = self._next_answer(start, events)
        values = np.append(self._answers["value"], UNKNOWN)[found]
        ahead = np.append(self._answers["time"], np.nan)[found] - events["time"]
        label = ahead <= self._risk.horizon if self._risk.horizon else values
        return label.astype(np.int8), np.where(values == 1.0, found, -1), ahead

    def _next_answer(self, start: int, events: Array) -> Array:
        """The first outcome after each event's time, or the first verdict from its row on."""
        if self._risk.horizon:
            found = np.searchsorted(
                self._order, events["episode"] + 1j * np.nan_to_num(events["time"]), "right"
            )
        else:
            found = np.searchsorted(
                self._order, events["episode"] + 1j * (start + np.arange(len(events)))
            )
        return np.where(
            np.append(self._answers["episode"], -1)[found] == events["episode"], found, -1
        )

    def _verdicts(self, events: Array) -> Array:
        """The last verdict that named each event, or else the one on its own row."""
        said, answers = events["said"][:, self._place], self._answers
        value = said["outcome"]
        if len(answers):
            found = answers[np.searchsorted(answers["event_id"], said["event_id"]) % len(answers)]
            is_named = (found["event_id"] == said["event_id"]) & (
                found["entity"] == events["entity"]
            )
            value = np.where(is_named, found["value"], value)
        silence_is_no = bool(self._risk.maturity) & ~said["blocked"] & (said["event_id"] > 0)
        label = np.where(np.isnan(value), np.where(silence_is_no, 0, UNKNOWN), value)
        return np.where(events["is_verdict"], UNKNOWN, label).astype(np.int8)

    def _place_in_episodes(self) -> None:
        """An outcome that comes alone may belong to an episode that has been closed."""
        answers, episodes = (
            self._answers,
            np.concatenate([np.zeros((0, 3)), *self._recording.episodes]),
        )
        owners = episodes[:, 0].astype(np.int64)
        order = np.argsort(owners, kind="stable")
        counts = np.bincount(owners, minlength=self._recording.entities)
        starts, answered = counts.cumsum() - counts, set[int]()
        for k in np.flatnonzero(counts[answers["entity"]] > 1).tolist():
            answer = answers[k]
            theirs = order[starts[answer["entity"]] :][: counts[answer["entity"]]]
            if answer["alone"] and self._risk.horizon:
                earlier = theirs[episodes[theirs, 1] < answer["time"]].tolist()
                answer["episode"] = earlier[-1] if earlier else answer["episode"]
            elif answer["alone"]:
                lacking = [
                    e for e in theirs.tolist() if e not in answered and e < answer["episode"]
                ]
                answer["episode"] = lacking[0] if lacking else answer["episode"]
            answered.add(int(answer["episode"]))

    def _find_last_rows(self) -> Array:
        if self._risk.question is not Question.ENTITY:
            return np.zeros(0, np.int64)
        last = np.full(len(self._answers) + 1, -1)
        for start, events in self._recording.events.chunks():
            rows = np.flatnonzero(self._is_event(events))
            np.maximum.at(last, self._next_answer(start, events)[rows], start + rows)
        return last[:-1]

    def _find_outage(self) -> float | None:
        """The time of the last event that had a yes, if far too few yeses have come since."""
        if not (self._risk.horizon or self._risk.maturity):
            return None
        yeses, last, end = (
            len(self._answers),
            np.fmax.reduce(self._answers["time"], initial=-np.inf),
            self._log_end(),
        )
        if self._risk.maturity:
            yeses, last = 0, -np.inf
            for _, events in self._recording.events.chunks():
                times = events["time"][self._verdicts(events) == 1]
                yeses, last = yeses + len(times), np.fmax.reduce(times, initial=last)
        before = after = 0
        for _, events in self._recording.events.chunks() if yeses >= _FEWEST_OUTCOMES else ():
            times = events["time"][self._is_event(events)]
            before += int((times <= last).sum())
            after += int(((times > last) & (times <= end)).sum())
        return float(last) if after * yeses > _MISSED_OUTCOMES * max(before, 1) else None

    def _log_end(self) -> float:
        """The latest time of an event whose outcome the log could still have shown."""
        risk, recording = self._risk, self._recording
        end = recording.span[1]
        reported_until = max(recording.known_until, end) - (risk.delay or risk.maturity or 0.0)
        return min(end, reported_until) - (risk.horizon or 0.0)

    def _last_judgeable_time(self) -> float:
        if not (self._risk.horizon or self._risk.maturity):
            return np.inf
        return self._log_end() if self.stopped_at is None else min(self.stopped_at, self._log_end())
