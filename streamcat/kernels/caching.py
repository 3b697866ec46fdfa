"""Where compiled kernels are kept on disk. Whatever is wrong with the cache costs only a compile.

numba's own cache misses a change to a callee in another file. Here each kernel's folder is named
after the source of its module and of every streamcat module that it imports. For a quick start
those imports are found by a regular expression, which knows one form: `from streamcat.x import y`
at the top level. A test fails if a module with kernels depends on an import of any other form.
"""

import atexit
import hashlib
import os
import re
import shutil
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from streamcat.kernels.numba_internals import cache_in, cpu_description

_PACKAGE = Path(__file__).parents[1]


_IMPORT = re.compile(r"^from streamcat([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def enable_cache(compiled: Any, function: Any, fingerprint: str) -> None:
    """Cache a dispatcher or a C function in this fingerprint's folder, if there can be one."""
    if root := cache_root():
        cache_in(root / fingerprint, compiled, function)


def short_digest(data: bytes) -> str:
    """A hash that suits the name of a file."""
    return hashlib.sha256(data).hexdigest()[:16]


@cache
def fingerprint_of(module: Path) -> str:
    """A hash that changes whenever this module's source does, or that of any it depends on."""
    return short_digest(b"".join(map(Path.read_bytes, sorted(dependencies(module)))))


def dependencies(module: Path) -> set[Path]:
    """This module, and every streamcat module that it imports directly or through others."""
    found, waiting = {module}, [module]
    while waiting:
        fresh = _imports(waiting.pop()) - found
        found |= fresh
        waiting += fresh
    return found


@cache
def _imports(module: Path) -> frozenset[Path]:
    """The files of the streamcat modules that this module imports directly."""
    candidates = []
    for dotted, names in _IMPORT.findall(module.read_text(encoding="utf-8")):
        base = _PACKAGE.joinpath(*dotted.split("."))
        candidates.append(base.with_suffix(".py"))
        candidates += [base / f"{name}.py" for name in re.findall(r"\w+", names)]
    return frozenset(path for path in candidates if path.is_file())


def notes_folder() -> Path | None:
    """The folder in which `streamcat compile` notes what it has already compiled."""
    root = cache_root()
    return root and root / _notes_name()


@cache
def cache_root() -> Path | None:
    """The folder of the cache: the first of the usual places that can be written.

    A prebuilt cache may be read-only, as in a container's image, and numba reads only a cache that
    it could write. Such a cache is copied to that place, or failing that to a temporary folder.
    """
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = (os.environ.get("NUMBA_CACHE_DIR"), _PACKAGE / "__pycache__", user_cache)
    roots = [Path(place, "streamcat-kernels") for place in places if place]
    root = next(filter(_is_writable, roots), None)
    read_only = roots[: roots.index(root)] if root else roots
    prebuilt = next((place for place in read_only if os.path.isdir(place / _notes_name())), None)
    if prebuilt and not (root and (root / _notes_name()).is_dir()):
        with suppress(OSError):
            root = root or _temporary_folder()
            for path in prebuilt.rglob("*"):  # without their permissions
                copy = root / path.relative_to(prebuilt)
                if path.is_dir():
                    copy.mkdir(exist_ok=True)
                else:
                    shutil.copyfile(path, copy)
    return root


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="streamcat-kernels-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def _notes_name() -> str:
    """The name of the notes' folder, which changes with the source, the CPU and the versions."""
    cpu = cpu_description()
    digest = hashlib.sha256(repr((sys.version, numba.__version__, cpu)).encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"done-{digest.hexdigest()[:16]}"
