"""Errors whose message is meant for the user, and is shown without a traceback."""


class TickspillError(Exception):
    """A failure that names its place and its cause."""


class UsageError(TickspillError):
    """A bad argument or config value. The command line exits with status 2."""


class FitRefusedError(TickspillError, ValueError):
    """The data cannot support this fit: too little of it, a constant series, and the like."""
