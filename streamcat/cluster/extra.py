"""The error for a command that is given `--ray` where Ray is not installed."""

from collections.abc import Iterator
from contextlib import contextmanager

from streamcat.errors import SettingsError


@contextmanager
def importing_ray() -> Iterator[None]:
    """Put this around the import of a module that needs Ray."""
    try:
        yield
    except ImportError as error:
        raise SettingsError(f"--ray needs streamcat's `ray` extra installed ({error})") from None
