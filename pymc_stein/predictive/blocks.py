"""The `balanced_noise` blocks that this thread or task is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class Scope:
    """One ``with balanced_noise():`` statement."""

    is_open: bool = True
    """A task that was started within it may outlive it."""
    is_reached: bool = False
    """Whether any predictive call was made in it."""


_scopes: ContextVar[tuple[Scope, ...]] = ContextVar("blocks", default=())


@contextmanager
def open_scope() -> Iterator[Scope]:
    """Open a block. Blocks may close in any order."""
    scope = Scope()
    _scopes.set((*(other for other in _scopes.get() if other.is_open), scope))
    try:
        yield scope
    finally:
        scope.is_open = False


def is_in_scope() -> bool:
    """Whether a block is open here."""
    return any(scope.is_open for scope in _scopes.get())


def note_call() -> None:
    """Tell the blocks that a predictive call has reached this package."""
    for scope in _scopes.get():
        scope.is_reached = True
