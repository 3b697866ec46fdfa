"""`--memory`: one limit for the process, shared out among all that can grow."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from streamcat.errors import SettingsError

PROGRAM_BYTES = 280 * 10**6  # Python, the libraries and the compiled kernels, with some slack
BARE_PROGRAM_BYTES = 200 * 10**6  # the same without any
_LEAST_SHARED_BYTES = 40 * 10**6  # for all the shares together
_LEAST_BYTES = 400 * 10**6
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *([KMGT])(I?)B?", re.IGNORECASE)


@dataclass(frozen=True)
class Budget:
    """Each share is in bytes. A tenth is left over, for the allocator's slack.

    >>> Budget.of("1.5GiB").total
    1610612736
    """

    total: int
    is_stated: bool = False  # whether the user gave it, so that what cannot fit is refused
    reserved: int = 0  # before the rest is shared out; `footprint.py` works it out
    pages: int = 0  # the part of that for the risks' waiting events and profiles

    @classmethod
    def of(cls, memory: object = None) -> Self:
        """From a size such as `800MB`; by default half the machine, or most of a container."""
        if memory is None:
            machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
            return cls(
                max(min(machine // 2, (container_limit() or machine) * 4 // 5), _LEAST_BYTES)
            )
        size = _SIZE.fullmatch(str(memory).strip())
        if size is None:
            raise SettingsError(f"memory is a size such as 800MB or 2GiB, not {memory!r}")
        unit = (1024 if size[3] else 1000) ** (1 + "KMGT".index(size[2].upper()))
        total = int(min(float(size[1]) * unit, 2**60))
        if total < _LEAST_BYTES:
            raise SettingsError(f"memory must be at least {_LEAST_BYTES // 10**6}MB, not {memory}")
        return cls(total, is_stated=True)

    def for_each(self, processes: int) -> Self:
        """A stated limit is for each of several processes. They divide the usual one."""
        if self.is_stated:
            return self
        return replace(self, total=max(self.total // processes, _LEAST_BYTES))

    @property
    def entities(self) -> int:
        """The resident entities."""
        return self._share(0.34)

    @property
    def unsaved(self) -> int:
        """The entities, replies and alerts that wait for a checkpoint."""
        return self._share(0.08, most=2**28)

    @property
    def commit(self) -> int:
        """The results of one commit, in all the forms that they pass through."""
        return self._share(0.14, most=2**29)

    @property
    def requests(self) -> int:
        """What a client has sent ahead."""
        return self._share(0.08)

    @property
    def replies(self) -> int:
        """What clients have not read yet."""
        return self._share(0.06, most=2**28)

    @property
    def subscribers(self) -> int:
        """What subscribers have not read yet."""
        return self._share(0.06, most=2**27)

    @property
    def refit(self) -> int:
        """The fit of a graph."""
        return self._share(0.09)

    @property
    def page(self) -> int:
        """The results that the live page remembers."""
        return self._share(0.05, most=2**26)

    def _share(self, part: float, most: int = 2**60) -> int:
        room = max(self.total - PROGRAM_BYTES - self.reserved, _LEAST_SHARED_BYTES)
        return min(int(room * part), most)


def container_limit(root: Path = Path("/")) -> int | None:
    """The lowest memory limit of this process's control group and of those above it."""
    limits = []
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            mount, own = root / "sys/fs/cgroup" / controllers, Path(group.lstrip("/"))
            for path in (mount / folder / name for folder in (own, *own.parents) for name in names):
                with suppress(OSError, ValueError):  # not mounted, or "max"
                    limits.append(int(path.read_text()))
    return min(limits, default=None)
