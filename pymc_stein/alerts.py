"""How the package tells of trouble: its warning, its error, its log, and steps that may fail.

A step that fails within an `Attempt` has its traceback in the log, at the level DEBUG. With the
environment variable ``PYMC_STEIN_RAISE=1`` the error is raised instead, for a debugger or a test.
"""

import inspect
import logging
import os
import warnings
from collections.abc import Callable, Sequence
from types import FrameType, FunctionType
from typing import Any, TypeVar

Result = TypeVar("Result")

_PACKAGE = os.path.dirname(__file__) + os.sep

log = logging.getLogger("pymc.stein_thin")

SWITCH = "PYMC_STEIN_RAISE"
_LONGEST_REASON = 100  # characters; PyTensor appends the whole graph

Errors = type[Exception] | tuple[type[Exception], ...]


class SteinWarning(UserWarning):
    """A result may be wrong, or differs from the input in a way worth knowing.

    Examples
    --------
    >>> import warnings
    >>> from pymc_stein import SteinWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SteinWarning)  # stop at the first doubt
    """


class ModelMismatchError(ValueError):
    """The model is not the one that the trace was sampled from.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_stein, xarray as xr
    >>> values = np.random.default_rng(0).normal(size=(2, 200))
    >>> draws = xr.Dataset({"x": (("chain", "draw"), values)})
    >>> with pm.Model():
    ...     y = pm.Normal("y")
    ...     try:
    ...         thinned = pm.stein_thin(draws)
    ...     except pymc_stein.ModelMismatchError:
    ...         thinned = pm.stein_thin(draws, debias=False)
    """


def warn(message: str, category: type[Warning] = SteinWarning) -> None:
    """Warn, pointing at the line that called into the package."""
    call_as_user(warnings.warn, message, category)


_FORWARDING = (lambda function, arguments, options: function(*arguments, **options)).__code__


def call_as_user(function: Callable[..., Result], /, *arguments: Any, **options: Any) -> Result:
    """Call a function from a copy of the line that called into the package.

    Its warnings then point there, and no filter of the process has to be touched.
    """
    caller = _find_users_frame()
    code = _FORWARDING.replace(
        co_filename=caller.f_code.co_filename,
        co_firstlineno=caller.f_lineno or 1,
        co_name=caller.f_code.co_name,
    )
    return FunctionType(code, caller.f_globals)(function, arguments, options)


def _find_users_frame() -> FrameType:
    frame = inspect.currentframe()
    assert frame is not None
    caller = frame
    while frame.f_back is not None:
        is_block_exit = frame is caller and frame.f_globals.get("__name__") == "contextlib"
        if frame.f_code.co_filename.startswith(_PACKAGE) or is_block_exit:
            caller = frame.f_back
        frame = frame.f_back
    return caller


def list_names(names: Sequence[object], limit: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    shown = ", ".join(str(name) for name in names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


class Attempt:
    """Runs a ``with`` block, and keeps the `error` if that raises.

    The `expected` errors are an answer rather than a failure, so the switch does not raise them.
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


def describe_error(error: BaseException | None) -> str:
    """Return an error's type and its first words, for a message."""
    return f"{type(error).__name__}: {error}".splitlines()[0][:_LONGEST_REASON]
