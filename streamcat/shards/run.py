"""Driving the shards through a log, round by round.

While the shards score one round, the next is already on its way to them. The lessons of a round
reach the learner two rounds later, and its model reaches the other shards two rounds after that.
Those places are fixed, so results do not depend on which shard is quicker, or on where they run.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamcat.cluster.extra import importing_ray
from streamcat.errors import StreamcatError
from streamcat.results.events import FLAGS, Results
from streamcat.results.joining import in_log_order
from streamcat.risk.waiting.judged import joined
from streamcat.shards import layout
from streamcat.shards.hosts import Answer, Hosts, Processes
from streamcat.shards.rounds import Round, rounds
from streamcat.shards.shard import Counts, News, Plan, Stepped
from streamcat.shards.totals import added
from streamcat.sharing.risk import Learned, Lesson
from streamcat.values.batch import Batch

Deliver = Callable[[Batch, Results], None]

_UNDER_WAY = 2  # rounds


@contextmanager
def open_shards(plan: Plan, ray: str | None, notice: Callable[[str], None]) -> Iterator["Shards"]:
    """Start the shards, on the Ray cluster at this address or else as local processes."""
    is_stored = bool(plan.state and layout.check_shards(plan.state, plan.shards))
    hosts = _hosts(plan.shards, ray)
    try:
        yield Shards(plan, hosts, is_stored, notice)
    finally:
        closings = []
        for shard in range(plan.shards):
            with suppress(StreamcatError):
                closings.append(hosts.call(shard, "close"))
        for answer in closings:
            with suppress(StreamcatError):
                answer()
        hosts.close()


def _hosts(shards: int, ray: str | None) -> Hosts:
    if ray is None:
        return Processes(shards)
    with importing_ray():
        from streamcat.shards.on_ray import Actors
    return Actors(shards, ray)


class Shards:
    """All the shards of a replay. Call `score` once, then `summary`, and last `save`."""

    def __init__(
        self, plan: Plan, hosts: Hosts, is_stored: bool, notice: Callable[[str], None]
    ) -> None:
        self._plan, self.hosts, self._notice = plan, hosts, notice
        opened = self._ask_each("open", lambda shard: (plan, shard, is_stored))
        self.settings, self.position = opened[0].settings, sum(own.position for own in opened)
        for message in opened[0].notices:
            notice(message)
        self.events, self._shares = 0, np.zeros(plan.shards, np.int64)

    def ask_first(self, method: str, *arguments: Any) -> Any:
        """Call a method of the first shard, which is the learner."""
        return self.hosts.call(0, method, *arguments)()

    def score(
        self,
        steps: Iterable[Batch | str],
        deliver: Deliver | None,
        progress: Callable[[int], None],
        files: Sequence[Path] = (),
        details: bool = False,
    ) -> None:
        """Score a log. `deliver` gets its results in order; or each shard writes to its file."""
        is_new = not self.position
        begun = self._ask_each("begin", lambda i: (is_new, files[i] if files else None, details))
        self._learned: list[Learned] = begun[0]
        self._lessons: list[list[Lesson]] = []  # by shard
        waiting = deque[tuple[Round, list[Answer]]]()
        for one in rounds(steps, self._plan.shards, self.position, self.settings):
            if len(waiting) == _UNDER_WAY:
                self._collect(*waiting.popleft(), deliver)
                progress(self.events)
            waiting.append((one, self._send(one.shares, deliver is not None)))
        # Rounds without events then bring the last lessons to the learner, and its model back.
        empty = Round(None, np.zeros(0, np.int64), [[]] * self._plan.shards)
        for _ in range(2 * _UNDER_WAY):
            if len(waiting) == _UNDER_WAY:
                self._collect(*waiting.popleft(), deliver)
            waiting.append((empty, self._send(empty.shares, False)))
        while waiting:
            self._collect(*waiting.popleft(), deliver)

    def summary(self) -> dict[str, Any]:
        """The entries of a replay's summary that come from its engines."""
        counts: list[Counts] = self._ask_each("counts")
        # A rule that seems idle in one shard may have met its label in another.
        for message in counts[0].idle_rules:
            if all(message in own.idle_rules for own in counts):
                self._notice(message)
        for shard, own in enumerate(counts):
            for message in own.notices:
                self._notice(f"in shard {shard}: {message}")
        if self.events and (idle := int((self._shares == 0).sum())):
            self._notice(f"{idle} of the {len(counts)} shards had no entity; use fewer")
        flags = np.sum([own.flags for own in counts], axis=0)
        return {
            "entities": sum(own.entities for own in counts),
            "flagged": {flag: int(flags[1 << bit]) for bit, flag in enumerate(FLAGS)},
            "alerts": dict(sorted(sum((own.alerts for own in counts), Counter[str]()).items())),
            **self.ask_first("summarise", added([own.totals for own in counts])),
        }

    def save(self, save_notes: Callable[[], None]) -> None:
        """Finish the shards' files, and store their states, and with them the log's notes."""
        state, shards = self._plan.state, self._plan.shards
        self._ask_each("finish_output")
        with layout.storing(state, shards) if state else nullcontext():
            self._ask_each("save")
            save_notes()

    def _send(self, shares: list[list[Batch | str]], wants_results: bool) -> list[Answer]:
        lessons, learned, events = self._lessons, self._learned, self.position + self.events
        self._lessons, self._learned, answers = [], [], []
        by_risk = [[lesson.told for lesson in each] for each in zip(*lessons, strict=True)]
        for shard, share in enumerate(shares):
            told = [joined([each[0][:0], *each[:shard], *each[shard + 1 :]]) for each in by_risk]
            news = News([], events, learned, told)
            if not shard:  # the learner has its own model, and needs only the rest
                news = News(lessons, events, [one._replace(models=None) for one in learned], told)
            answers.append(self.hosts.call(shard, "step", share, news, wants_results))
        return answers

    def _collect(self, one: Round, answers: list[Answer], deliver: Deliver | None) -> None:
        stepped: list[Stepped] = [answer() for answer in answers]
        self._lessons, self._learned = [own.lessons for own in stepped], stepped[0].learned
        if one.events is None:
            return
        self.events += len(one.events)
        self._shares += np.bincount(one.shard_of, minlength=len(stepped))
        if deliver:
            parts = [results for own in stepped for results in own.results]
            deliver(one.events, in_log_order(parts, one.shard_of))

    def _ask_each(
        self, method: str, arguments: Callable[[int], tuple[Any, ...]] = lambda _: ()
    ) -> list[Any]:
        shards = range(self._plan.shards)
        return [answer() for answer in [self.hosts.call(i, method, *arguments(i)) for i in shards]]
