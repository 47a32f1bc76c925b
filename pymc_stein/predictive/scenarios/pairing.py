"""Start a call's noise from its seed and its block, and say where scenarios could not share it."""

from collections.abc import Collection, Mapping

import numpy as np

from pymc_stein.alerts import listing, warn
from pymc_stein.core.numerics.memory import describe_bytes
from pymc_stein.predictive.failures import TOO_SLOW
from pymc_stein.predictive.noise.shared import MOST_BYTES
from pymc_stein.predictive.noise.streams import Seed, Stream
from pymc_stein.predictive.scenarios.blocks import shared_noise


class Pairing:
    """One call's part in the noise that its block shares."""

    def __init__(self, seed: Seed, is_seeded: bool, draws: int, replicates: int) -> None:
        self._shared = shared_noise(seed, draws, replicates) if is_seeded else None
        self._forgotten = set(self._shared.forgotten) if self._shared else set()
        rows = np.arange(draws * replicates, dtype=np.int32)
        self.stream = Stream(seed=seed, rows=rows, shared=self._shared)
        self.fallbacks = dict(self._shared.fallbacks) if self._shared else {}
        """The variables to leave unbalanced, and why. The call adds to them."""

    def finish(self, balanced: Collection[str]) -> None:
        """Note what the call balanced, and warn of what an earlier one could not share with it."""
        if (shared := self._shared) is None:
            return
        if forgotten := self._forgotten & shared.balanced & set(balanced):
            limit = describe_bytes(MOST_BYTES)
            _warn_unpaired(
                forgotten,
                f"a block remembers at most {limit}, at 8 bytes an outcome. Predict fewer outcomes "
                "at a time, and finish with one seed before the next",
            )
        failures = _caused_by_values(self.fallbacks)
        if failed := (shared.balanced & failures.keys()) - shared.fallbacks.keys():
            _warn_unpaired(
                failed, "it could not be balanced here. Make this call the block's first"
            )
        shared.balanced.update(balanced)
        shared.fallbacks.update(failures)


def _caused_by_values(fallbacks: Mapping[str, str]) -> dict[str, str]:
    """Leave out what shapes decide, which comes again by itself wherever the shapes do."""
    return {name: why for name, why in fallbacks.items() if why != TOO_SLOW}


def _warn_unpaired(names: Collection[str], cause: str) -> None:
    warn(
        f"The noise of {listing(sorted(map(repr, names)))} is not shared with this seed's earlier "
        f"scenarios, so a difference from them is noisy: {cause}."
    )
