"""The two failures that the command line reports without a traceback."""


class BadInput(ValueError):
    """A file, key or argument is wrong. The message names it and the cause. Exit status 2."""


class JobFailed(RuntimeError):
    """The input was fine, but the job could not be done. Exit status 1."""
