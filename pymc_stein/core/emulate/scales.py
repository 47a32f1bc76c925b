"""The scales on which values may be regressed, and the range that they are known to keep."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_stein.core.types import Array


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A rising function of the values."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]


AS_GIVEN = Scale(forward=np.asarray, backward=np.asarray)
LOG = Scale(forward=np.log, backward=np.exp)
LOGIT = Scale(forward=logit, backward=expit)


def scales_for(values: Array) -> list[Scale]:
    """Return the scales on which all the values are finite."""
    if values.min() <= 0:
        return [AS_GIVEN]
    return [AS_GIVEN, LOG, LOGIT] if values.max() < 1 else [AS_GIVEN, LOG]


def are_whole(values: Array) -> bool:
    """Whether all are whole numbers."""
    return bool((values == np.round(values)).all())


def made_like(predictions: Array, values: Array) -> Array:
    """Keep predictions positive, within 0 and 1, or whole, if all the values are."""
    least = values.min()
    greatest = values.max()
    is_whole = are_whole(values)
    floor = -np.inf
    ceiling = np.inf
    if least >= 0:
        floor = min(least, 1) if is_whole else least * np.finfo(np.float32).eps
        ceiling = 1 if greatest <= 1 else np.inf
    return np.clip(np.round(predictions) if is_whole else predictions, floor, ceiling)
