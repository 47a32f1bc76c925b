"""The scales on which values may be regressed, and the bounds that their ties show."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from pymc_stein.numerics import Array

_TIE = 1e-12  # relative; a cap that was computed as a difference is off by its rounding
_LEAST_ATOM = 0.05  # of the draws; fewer share a value by chance, if the values are rounded
_EXPONENT_STEP = 100  # values within half as many doublings of 1 can be cubed as they are


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A rising function of the values between `low` and `high`."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    low: float = -np.inf
    high: float = np.inf


AS_GIVEN = Scale(forward=np.asarray, backward=np.asarray)
_SCALES = [
    AS_GIVEN,
    Scale(forward=np.log, backward=np.exp, low=0),
    Scale(forward=lambda x: -np.log(-x), backward=lambda x: -np.exp(-x), high=0),
    Scale(forward=logit, backward=expit, low=0, high=1),
]


def find_scales(values: Array) -> list[Scale]:
    """Return the scales on which all the values are finite, the narrowest last."""
    return [scale for scale in _SCALES if scale.low < values.min() and values.max() < scale.high]


def shift_logarithm(values: Array) -> Scale:
    """Return a logarithm that starts half the values' range below them."""
    low = values.min() - np.ptp(values) / 2
    return Scale(forward=lambda x: np.log(x - low), backward=lambda x: np.exp(x) + low, low=low)


def find_unit(values: Array) -> float:
    """Return a power of two to divide by, so that powers of the values are within float64."""
    exponent = np.frexp(abs(values[np.isfinite(values)]).max(initial=0))[1]
    return 2.0 ** max(_EXPONENT_STEP * round(exponent / _EXPONENT_STEP), -1000)


def replace_infinite(values: Array) -> Array:
    """Put a finite number beyond all the others in place of infinity."""
    finite = values[np.isfinite(values)]
    spread = np.ptp(finite) or abs(finite[0]) or 1
    return np.clip(values, finite.min() - spread, finite.max() + spread)


@dataclass(frozen=True, kw_only=True)
class Support:
    """What the ties among a scalar's values show."""

    floor: float
    cap: float
    atoms: Array
    """The values that have a mass of their own, the bounds among them."""
    is_whole: bool

    @classmethod
    def of(cls, values: Array, draws: Array) -> "Support":
        """Count a tie only between different `draws`."""
        least = values.min()
        greatest = values.max()
        is_whole = bool((values == np.round(values)).all())

        def is_bound(end: float) -> bool:
            is_tied = np.ptp(draws[abs(values - end) <= _TIE * abs(end)]) > 0
            return bool(is_tied or (is_whole and end == 0))  # a count

        floor = least if is_bound(least) else -np.inf
        cap = greatest if is_bound(greatest) else np.inf
        one_a_draw = values[np.unique(draws, return_index=True)[1]]
        levels, counts = np.unique(one_a_draw, return_counts=True)
        is_atom = (counts > max(_LEAST_ATOM * len(one_a_draw), 1)) & (not is_whole)
        atoms = np.union1d(levels[is_atom], [floor, cap])
        return cls(floor=floor, cap=cap, atoms=atoms[np.isfinite(atoms)], is_whole=is_whole)

    def side(self, values: Array) -> Array:
        """Return -1 at or under the floor, 1 at or over the cap, and 0 between them."""
        is_low = values <= self.floor * (1 + _TIE * np.sign(self.floor))
        is_high = values >= self.cap * (1 - _TIE * np.sign(self.cap))
        return is_high.astype(int) - is_low

    def confine(self, values: Array) -> Array:
        """Clip to the bounds, and round if the values are whole."""
        return np.clip(np.round(values) if self.is_whole else values, self.floor, self.cap)
