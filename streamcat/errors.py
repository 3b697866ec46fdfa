"""The errors that streamcat raises on purpose."""


class StreamcatError(Exception):
    """Something the user can put right; the message says what and where."""


class SettingsError(StreamcatError, ValueError):
    """A setting is unknown, out of range, or contradicts another."""


class InputError(StreamcatError, ValueError):
    """A file, table, event or message cannot be used."""


class StateError(StreamcatError):
    """Stored state is locked, damaged, too new, or cannot be written."""


class ServiceError(StreamcatError):
    """A running service refused a request or could not be reached."""


class _UnreadableState(StateError, OSError):
    pass


class _MissingState(StateError, FileNotFoundError):
    pass


class _ForbiddenState(StateError, PermissionError):
    pass


class _FolderForState(StateError, IsADirectoryError):
    pass


class _FileForFolder(StateError, NotADirectoryError):
    pass


def state_error(error: OSError, action: str, path: object) -> StateError:
    """The system's error about a file of state, which is caught as either kind."""
    kinds = (_UnreadableState, _MissingState, _ForbiddenState, _FolderForState, _FileForFolder)
    kind = next((kind for kind in kinds if issubclass(kind, type(error))), _UnreadableState)
    return kind(error.errno, f"cannot {action} the saved engine: {error.strerror}", str(path))
