"""Failures that reach the user as a message and an exit status, never as a traceback."""


class HoccError(Exception):
    """A failure whose message says what happened and what to do about it."""

    status = 1


class InputError(HoccError):
    """The job or a file that it names is wrong."""

    status = 2


class ConvergenceError(HoccError):
    """An iteration ended without meeting its tolerances."""

    status = 3


class MemoryLimitError(HoccError):
    """The job does not fit in the memory that it may use."""

    status = 4
