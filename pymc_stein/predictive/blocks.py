"""The `balanced_noise` blocks that this thread or task is in."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(eq=False)
class Block:
    """One ``with balanced_noise():`` statement."""

    is_open: bool = True
    """A task that was started within it may outlive it."""
    is_reached: bool = False
    """Whether any predictive call was made in it."""


_blocks: ContextVar[tuple[Block, ...]] = ContextVar("blocks", default=())


@contextmanager
def open_block() -> Iterator[Block]:
    """Open a block. Blocks may close in any order."""
    block = Block()
    _blocks.set((*(other for other in _blocks.get() if other.is_open), block))
    try:
        yield block
    finally:
        block.is_open = False


def is_in_block() -> bool:
    """Whether a block is open here."""
    return any(block.is_open for block in _blocks.get())


def note_call() -> None:
    """Tell the blocks that a predictive call has reached this package."""
    for block in _blocks.get():
        block.is_reached = True
