"""Notice a seed that comes again for another scenario, where no block shares their noise.

Only a small sketch of each call is kept, and no result depends on it.
"""

import threading
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import log, warn
from pymc_stein.core.numerics.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.noise.streams import Seed

_CALLS_KEPT = 256  # enough for a loop over seeds, once for each scenario
_HASHED_DRAWS = 8  # enough to tell another run, or another order
_SKETCHED_ROWS = 128  # any change of scenario gives most rows other noise
_ROUNDING = 1e-5  # by which another backend's values may differ, also in float32

_ADVICE = (
    "This random_seed was used before, with the same draws but another scenario. The two do not "
    "share their noise, as they would in PyMC, so a difference between them is noisy. To compare "
    "scenarios, make all their calls within one `with pymc_stein.balanced_noise():` block."
)


class _Outcome(NamedTuple):
    """An outcome that has balanced noise."""

    sketch: Array
    """A weighted sum of its scalars, in some rows."""
    inputs: int
    """A hash of the data and constants that it is computed from."""


@dataclass(kw_only=True)
class Scenario:
    """What tells one seeded call from another."""

    seed: Seed
    draws: dict[str, int]
    """A hash of each variable that was read from the trace."""
    outcomes: dict[tuple[str, Shape], _Outcome]

    @classmethod
    def of(
        cls,
        seed: Seed,
        draws: Mapping[str, Sequence[Array]],
        outcomes: Mapping[str, Array],
        inputs: Mapping[str, int],
    ) -> "Scenario":
        """Describe a call. Its outcomes are shaped (replicate, draw, ...)."""
        return cls(
            seed=seed,
            draws={name: _hash_of_some(values) for name, values in draws.items()},
            outcomes={
                (name, values.shape): _Outcome(sketch=_sketch(values), inputs=inputs.get(name, 0))
                for name, values in outcomes.items()
            },
        )

    def has_seed_and_draws_of(self, other: "Scenario") -> bool:
        """Compare the variables that both read, as an intervention may remove some."""
        common = self.draws.keys() & other.draws.keys()
        return self.seed == other.seed and all(
            self.draws[name] == other.draws[name] for name in common
        )

    def differs_from(self, other: "Scenario") -> bool:
        """Whether an outcome of the same name and shape has other values.

        Asking for a total beside its terms changes their noise too, but is no other scenario.
        """
        asks_the_same = self.outcomes.keys() == other.outcomes.keys()
        for key in self.outcomes.keys() & other.outcomes.keys():
            ours = self.outcomes[key]
            theirs = other.outcomes[key]
            has_changed = abs(ours.sketch - theirs.sketch).max() > _ROUNDING * ours.sketch.std()
            if has_changed and (asks_the_same or ours.inputs != theirs.inputs):
                return True
        return False


def _hash_of_some(draws: Sequence[Array]) -> int:
    return hash(tuple(draws[i].tobytes() for i in evenly_spaced(len(draws), _HASHED_DRAWS)))


@np.errstate(all="ignore")
def _sketch(outcomes: Array) -> Array:
    table = outcomes.reshape(prod(outcomes.shape[:2]), prod(outcomes.shape[2:]))
    weights = np.cos(np.arange(table.shape[1]))
    sums = []
    for row in evenly_spaced(len(table), _SKETCHED_ROWS):
        total = np.einsum("i,i", table[row], weights)
        if not np.isfinite(total):
            total = np.nan_to_num(table[row], posinf=0, neginf=0) @ weights
        sums.append(total)
    return np.array(sums)


class _Call(NamedTuple):
    scenario: Scenario
    is_pointed_out: bool
    """Whether the user has been told that its seed and draws came again."""


class _History:
    """The latest calls."""

    def __init__(self) -> None:
        self._calls: deque[_Call] = deque(maxlen=_CALLS_KEPT)
        self._lock = threading.Lock()

    def is_news(self, scenario: Scenario) -> bool:
        """Note a call. Return whether it is the first to differ from others like it."""
        with self._lock:
            alike = [call for call in self._calls if scenario.has_seed_and_draws_of(call.scenario)]
            was_said = any(call.is_pointed_out for call in alike)
            differs = any(scenario.differs_from(call.scenario) for call in alike)
            self._calls.append(_Call(scenario=scenario, is_pointed_out=was_said or differs))
        return differs and not was_said


_outside_blocks = _History()
_anywhere = _History()


def note_outside_blocks(scenario: Scenario) -> None:
    """Warn, once for a seed and draws, if they come again with another scenario."""
    is_news_anywhere = _anywhere.is_news(scenario)
    if _outside_blocks.is_news(scenario):
        warn(_ADVICE)
    elif is_news_anywhere:
        log.warning(_ADVICE)


def note_alone_in_block(scenario: Scenario) -> None:
    """Log the same for a call that had a block to itself."""
    if _anywhere.is_news(scenario):
        log.warning(_ADVICE)
