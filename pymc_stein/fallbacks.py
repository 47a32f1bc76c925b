"""The one place that catches every exception, for steps that have a way to go on without them.

The log has each traceback at the level DEBUG. With the environment variable ``PYMC_STEIN_RAISE=1``
the error is raised instead, for a debugger or a test.
"""

import os

from pymc_stein.alerts import SteinWarning, log

SWITCH = "PYMC_STEIN_RAISE"
_LONGEST_REASON = 100  # characters; PyTensor appends the whole graph

Errors = type[Exception] | tuple[type[Exception], ...]


class Attempt:
    """Runs a ``with`` block, and keeps the `error` if that raises.

    Parameters
    ----------
    step : str
        What the block does, for the log.
    expected : exception type or tuple of them, optional
        Errors that are an answer rather than a failure. The switch does not raise these.
    """

    def __init__(self, step: str, expected: Errors = ()) -> None:
        self.error: Exception | None = None
        self._step = step
        self._expected = expected

    def __enter__(self) -> "Attempt":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> bool:
        # A warning is raised only if the user has turned it into an error.
        if not isinstance(error, Exception) or isinstance(error, SteinWarning):
            return False
        log.debug("%s failed.", self._step, exc_info=error)
        self.error = error
        return isinstance(error, self._expected) or not is_switched_to_raise()


def is_switched_to_raise() -> bool:
    """Whether failures are to be raised, and not worked around."""
    return os.environ.get(SWITCH, "0") not in ("", "0")


def reason(error: BaseException | None) -> str:
    """Return an error's type and its first words, for a message."""
    return f"{type(error).__name__}: {error}".splitlines()[0][:_LONGEST_REASON]
