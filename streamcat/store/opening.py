"""Opening a state directory: claim it, check it, recover it, and settle on its settings."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from streamcat.alerts.notices import dropped
from streamcat.engine.pool import Pool, ThreadPool
from streamcat.engine.settings import Settings
from streamcat.errors import SettingsError, StateError
from streamcat.store import checkpoints, directory, journal
from streamcat.store.audit import audit, local_user
from streamcat.store.budget import Budget
from streamcat.store.checkpoints import Checkpoints
from streamcat.store.durable import Durable
from streamcat.store.footprint import check_grown, fitted, without_trees_if_tight
from streamcat.store.journal import Journal
from streamcat.store.member import Place
from streamcat.store.seed import install_seed
from streamcat.store.stored_settings import reconcile, what_differs

MAX_ENTITIES = 100_000  # resident, by default
_FORMAT_WITH_TREES = 3

log = logging.getLogger(__name__)


@contextmanager
def open_state(
    path: Path | None,
    given: Mapping[str, Any],
    *,
    pool: Pool | None = None,
    max_entities: int = MAX_ENTITIES,
    budget: Budget | None = None,
    change_settings: Callable[[str], None] | None = None,
    tentative: bool = False,
    details: bool = False,
    readers: Sequence[str] = (),
    place: Place | None = None,
) -> Iterator[Durable]:
    """Open or create a state directory, or a temporary state if `path` is None.

    `given` holds the settings that the user stated; the others come from the stored state.
    They may contradict it only with `change_settings`, which is told what will start afresh.
    A `tentative` change is stored only with the history that is then loaded, and never journalled.
    `readers` name those who will read the journal, which is not trimmed until they say how far.
    A part of a sharded state is given its `place`, and is refused in any other.
    Leaving the block takes no checkpoint, so it is no different from a crash.
    """
    with ExitStack() as stack:
        pool = stack.enter_context(closing(pool or ThreadPool()))
        stored, is_upgraded, budget = None, False, budget or Budget.of()
        if path is not None and (path.exists() or not Settings.from_dict(given).is_empty):
            stack.enter_context(directory.claim(path))
            install_seed(path)
            stored = directory.check(path)
            is_upgraded = stored is not None and directory.format_of(path) < _FORMAT_WITH_TREES
        settings = reconcile(stored, given, path, may_change=change_settings is not None)
        if settings.is_empty:
            raise SettingsError("name the channels with --categorical, --count, --bins or --config")
        if stored is None or is_upgraded:
            settings = without_trees_if_tight(settings, budget)
        budget = fitted(budget, settings, pool.size if isinstance(pool, ThreadPool) else 1)
        if path is not None and stored is None:
            stack.enter_context(directory.removed_if_unused(path))
        files = stack.enter_context(closing(Checkpoints(path and path / checkpoints.FILE_NAME)))
        covered = files.meta().get("journal", 0)
        entries = stack.enter_context(closing(Journal(path and path / journal.FILE_NAME, covered)))
        entries.holds = dict.fromkeys(readers, 0)
        options = {"pool": pool, "max_entities": max_entities, "details": details}
        state = stack.enter_context(closing(Durable(files, entries, budget, options)))
        state.start(settings)
        if place:
            _take_place(state, place)
        check_grown(budget, state.engine)
        if state.settings != settings:
            change_to(state, settings, change_settings or log.warning, tentative)
        yield state


def refuse_part(state: Durable) -> None:
    """Refuse to go on with one part of a sharded state, as if it were a whole."""
    if state.place:
        raise StateError(
            f"{state.files.folder} is {state.place}: give the folder above it, with --shards"
        )


def _take_place(state: Durable, place: Place) -> None:
    if state.place is None and not state.journal.last and not state.position:
        state.write(place)
    elif state.place != place:
        found = state.place or "a state without shards"
        raise StateError(f"{state.files.folder} should be {place}, and is {found}")


def change_to(
    state: Durable, settings: Settings, tell: Callable[[str], None], tentative: bool = False
) -> None:
    """Have a state adopt settings that this process's user has given, with a line in the audit."""
    if note := dropped(state.settings.alerts, settings.alerts):
        tell(note)
    changed = what_differs(state.settings, settings)
    audit(state.files.folder, local_user(), "change settings", changed=changed)
    state.change(settings, tell, tentative)
