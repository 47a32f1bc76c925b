"""The `balanced_noise` blocks that this thread has open, and what they know of its calls."""

import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pymc_stein.predictive.noise.shared import NoiseMemory, SharedNoise
from pymc_stein.predictive.noise.streams import Seed
from pymc_stein.predictive.scenarios.repeated_seeds import (
    Scenario,
    note_alone_in_block,
    note_outside_blocks,
)


@dataclass(eq=False)
class Block:
    """Nested blocks share the memory of the outermost."""

    is_reached: bool = False
    """Whether any predictive call was made in it."""
    memory: NoiseMemory = field(default_factory=NoiseMemory)
    scenarios: dict[Seed, list[Scenario]] = field(default_factory=lambda: defaultdict(list))
    """The first two of each seed."""


class _Open(threading.local):
    def __init__(self) -> None:
        self.blocks: list[Block] = []


_open = _Open()


@contextmanager
def open_block() -> Iterator[Block]:
    """Open a block in this thread."""
    block = Block()
    _open.blocks.append(block)
    try:
        yield block
    finally:
        _open.blocks.remove(block)
        scenarios = block.scenarios
        block.memory = NoiseMemory()
    for first, *later in scenarios.values():
        if not later:
            note_alone_in_block(first)


def is_in_block() -> bool:
    """Whether this thread has a block open."""
    return bool(_open.blocks)


def note_call() -> None:
    """Tell the open blocks that a predictive call has reached this package."""
    for block in _open.blocks:
        block.is_reached = True


def shared_noise(seed: Seed, draws: int, replicates: int) -> SharedNoise | None:
    """Return what the block's calls with this seed share; None outside a block."""
    return _open.blocks[0].memory.of_seed(seed, draws, replicates) if _open.blocks else None


def note_scenario(scenario: Scenario) -> None:
    """Remember a seeded call, to point out another that should have shared its noise."""
    if not _open.blocks:
        note_outside_blocks(scenario)
    elif len(scenarios := _open.blocks[0].scenarios[scenario.seed]) < 2:
        scenarios.append(scenario)
