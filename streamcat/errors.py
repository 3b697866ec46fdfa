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
