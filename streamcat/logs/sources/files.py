"""Finding and opening the files that a source's `path` names."""

import glob
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from streamcat.config.log_format import MESSAGE_KINDS
from streamcat.config.sources import ENTITY_IN_PATH, SourceSettings
from streamcat.errors import InputError
from streamcat.formats.names import Notice
from streamcat.logs.files.detect import kind_of
from streamcat.logs.files.parquet import natural_order
from streamcat.logs.source import Source, naming
from streamcat.logs.table import TableFile

_WILDCARDS = {"**/": "(?:.*/)?", "*": "[^/]*", "?": "[^/]", ENTITY_IN_PATH: "([^/]+)"}
_WILDCARD = re.compile(f"({'|'.join(map(re.escape, _WILDCARDS))})")


def files_of(source: SourceSettings, folder: Path) -> dict[Path, str | None]:
    """A source's files in their order, each with the entity that its name gives, if any."""
    found: dict[Path, str | None] = {}
    for pattern in source.path:
        pieces = _WILDCARD.split(str(Path(pattern).expanduser()))
        shell = "".join(
            piece.replace(ENTITY_IN_PATH, "*") if i % 2 else glob.escape(piece)
            for i, piece in enumerate(pieces)
        )
        exact = re.compile("".join(_WILDCARDS.get(piece, re.escape(piece)) for piece in pieces))
        names = map(Path, glob.glob(shell, root_dir=folder, recursive=True))
        # `~$` begins the name of the file with which Excel locks a workbook.
        matched = sorted((n for n in names if not n.name.startswith("~$")), key=natural_order)
        if not matched:
            raise InputError(f"no file matches the source {str(folder / pattern)!r}")
        for name in matched:
            parts = exact.fullmatch(name.as_posix())
            found[folder / name] = parts[1] if parts and exact.groups else None
    return found


def opened(
    files: dict[Path, str | None], source: SourceSettings, channels: Sequence[str], notice: Notice
) -> Iterator[TableFile]:
    """Each file, which is open until the next is asked for."""
    for path, entity in files.items():
        if len(files) > 1 and path.is_file() and not path.stat().st_size:
            notice(f"passed over {path}, which is empty")
            continue
        with ExitStack() as stack:
            with naming(str(path)):
                file = Source(path, stack)
                if not path.is_dir() and file.is_pipe:
                    raise InputError("a source is read more than once, so it cannot be a pipe")
                if (kind := kind_of(file, source.how, channels)) in MESSAGE_KINDS:
                    raise InputError("a source is a table; give HL7 or FHIR as the command's FILE")
            yield TableFile(file, kind, str(path), entity)
