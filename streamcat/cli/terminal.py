"""What a person sees in the terminal: tables and progress."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from streamcat.text import printable


def table(rows: Sequence[Sequence[str]], indent: str = "  ") -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for first, *rest in cells
    )
    return "\n".join(indent + line.rstrip() for line in lines)


@contextmanager
def progress(
    doing: str, shown: bool = True, unit: str = "events"
) -> Iterator[Callable[[int, float | None], None]]:
    """A bar on standard error if that is a terminal. Call it with the events and the fraction."""
    if not (shown and sys.stderr.isatty()):
        yield lambda events, fraction: None
        return

    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(doing),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[events]:,} " + unit),
        bars.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(doing, total=None, events=0)

        def update(events: int, fraction: float | None) -> None:
            total = None if fraction is None else 1.0
            bar.update(task, total=total, completed=fraction or 0.0, events=events)

        yield update
