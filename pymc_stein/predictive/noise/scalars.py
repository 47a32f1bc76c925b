"""How some of a variable's scalars are named."""

import numpy as np

from pymc_stein.core.types import Array

Shape = tuple[int, ...]
Scalars = slice | Array
"""Some of a variable's scalars, by their places once it is flattened."""


def places_of(scalars: Scalars) -> Array:
    """Return the places themselves."""
    return np.arange(scalars.start, scalars.stop) if isinstance(scalars, slice) else scalars
