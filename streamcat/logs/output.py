"""Files that appear whole or not at all, and never in place of an input."""

import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from streamcat.errors import InputError

StrPath = str | os.PathLike[str]


@contextmanager
def atomic_output(path: StrPath, inputs: Iterable[StrPath | None] = ()) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that becomes `path` if the block succeeds.

    A device or pipe, such as /dev/stdout, is yielded as it is.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic_output(Path(folder, "summary.json")) as draft:
    ...         _ = draft.write_text("{}")
    ...     os.listdir(folder)
    ['summary.json']
    """
    check_output(path, inputs)
    if _is_stream(Path(path)):
        yield Path(path)
        return
    final = Path(path).resolve()  # through a link, so that the link survives
    draft = final.with_name(f".{secrets.token_hex(4)}.partial.{Path(path).name[-60:]}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    try:
        if final.exists():
            shutil.copymode(final, draft)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


def check_output(path: StrPath, inputs: Iterable[StrPath | None] = ()) -> None:
    """Refuse a path that cannot be written, or whose writing would change one of the inputs."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if _is_stream(target):
        return
    if not target.resolve().parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"cannot write {path}: it is read-only")
    for source in filter(None, inputs):
        if _same_file(target, source):
            raise InputError(f"{path} is an input and would be overwritten; choose another name")
        if target.suffix == ".parquet" and target.resolve().is_relative_to(Path(source).resolve()):
            raise InputError(f"{path} would become part of the input {source}; write it elsewhere")


def _is_stream(path: Path) -> bool:
    if str(path).startswith(("/dev/stdout", "/dev/stderr", "/dev/fd/")):
        return True
    return path.exists() and not stat.S_ISREG(path.stat().st_mode)


def _same_file(target: Path, source: StrPath) -> bool:
    try:
        found = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(found, target.stat())
    except (OSError, ValueError):
        return False
