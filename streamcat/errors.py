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


class DeadlineError(ServiceError, TimeoutError):
    """A call's deadline has passed. Its event is still on its way, and will count exactly once."""


# A program that catches the system's error about a saved engine still does: see `state_error`.
class UnreadableStateError(StateError, OSError):
    pass


class MissingStateError(StateError, FileNotFoundError):
    pass


class ForbiddenStateError(StateError, PermissionError):
    pass


class StateIsAFolderError(StateError, IsADirectoryError):
    pass


class StateInAFileError(StateError, NotADirectoryError):
    pass


def state_error(error: OSError, action: str, path: object) -> StateError:
    """The system's error about a file of state, which is caught as either kind."""
    kinds = (
        UnreadableStateError,
        MissingStateError,
        ForbiddenStateError,
        StateIsAFolderError,
        StateInAFileError,
    )
    kind = next((kind for kind in kinds if issubclass(kind, type(error))), UnreadableStateError)
    return kind(error.errno, f"cannot {action} the saved engine: {error.strerror}", str(path))
