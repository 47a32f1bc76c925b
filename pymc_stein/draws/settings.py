"""The options of a thinning call, checked once."""

from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any, Literal, get_args

import numpy as np

from pymc_stein.numerics import Array

Method = Literal["anchored", "regularized", "stein"]
LengthScale = float | Literal["median"]
HessianSource = Literal["auto", "exact", "finite-difference"]

# By default a tenth is kept: no fewer than a 90% interval needs, no more than is worth paying for.
_DEFAULT_RATIO = 10
_LEAST_DEFAULT = 100
_MOST_DEFAULT = 1000
MOST_DRAWS = 20_000
"""That may be kept. The search grows as their square, and takes many minutes here."""
# A sum over all pairs of so many draws takes minutes. Further parameters add in proportion.
_MOST_PAIRED_DRAWS = 200_000
_FREE_PARAMETERS = 100


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See `stein_thin` for what each field means."""

    draws: int | None
    method: Method = "anchored"
    length_scale: LengthScale = "median"
    beta: float = 0.5
    standardize: bool = True
    unique: bool = True
    entropy_weight: float | None = None
    debias: bool = True
    equivalent_draws: float | None = None
    focused: bool = False
    weighted: bool = False

    def __post_init__(self) -> None:
        if self.draws is not None:
            check_count("draws", self.draws)
            if self.draws > MOST_DRAWS:
                raise ValueError(
                    f"draws={self.draws:,} is over the limit of {MOST_DRAWS:,}, as the time grows "
                    "with its square. Ask for fewer, or keep every k-th draw, which loses little."
                )
        check_choice("method", self.method, Method)
        check_kernel(self.length_scale, self.beta)
        check_entropy_weight(self.entropy_weight)
        if self.method == "stein" and self.entropy_weight:
            raise ValueError('method="stein" has no entropy term: drop entropy_weight.')
        if (goal := self.equivalent_draws) is not None:
            if self.draws is not None:
                raise ValueError("Give draws or equivalent_draws, not both: each sets the size.")
            if isinstance(goal, bool) or not 1 <= _read_number(goal) < inf:
                raise ValueError(f"equivalent_draws must be a number, 1 or more, got {goal!r}.")
        anchored_options = {
            "debias=False": not self.debias,
            "focus": self.focused,
            "weights": self.weighted,
            "equivalent_draws": goal is not None,
        }
        for option, given in anchored_options.items():
            if given and self.method != "anchored":
                raise ValueError(f'{option} needs method="anchored", not {self.method!r}.')

    def resolve_entropy_weight(self, size: int) -> float:
        """Return the entropy term's weight when `size` draws are kept."""
        if self.method == "stein":
            return 0.0
        return 1 / size if self.entropy_weight is None else float(self.entropy_weight)

    def resolve_size(self, count: int, available: int, earlier: int = 0) -> int:
        """Return how many of `count` draws to keep, the `earlier` ones among them.

        Only `available` of the draws can be chosen.
        """
        if self.draws is None:
            usual = min(max(count // _DEFAULT_RATIO, _LEAST_DEFAULT), _MOST_DEFAULT)
            return max(min(max(usual, 2 * earlier), available, MOST_DRAWS), earlier)
        if self.draws < earlier:
            raise ValueError(
                f"draws={self.draws}, but keep has {earlier} already. Give the number in all."
            )
        if self.draws > available:
            held = f"{count} draws" if available == count else f"{available} distinct draws"
            raise ValueError(f"draws={self.draws}, but there are only {held}. Ask for fewer.")
        return int(self.draws)


def check_count(name: str, value: object) -> None:
    """Require a positive whole number."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if int(value) <= 0:
        raise ValueError(f"{name} must be at least 1, got {value}.")


def check_pairs(draws: int, parameters: int = 1) -> None:
    """Refuse a sum over all pairs of too many draws."""
    most = int(_MOST_PAIRED_DRAWS * min(_FREE_PARAMETERS / max(parameters, 1), 1) ** 0.5)
    if draws > most:
        raise ValueError(
            f"{draws:,} draws are over the limit of {most:,}, as the time grows with their square. "
            f"Pass every k-th draw, for k = {-(-draws // most)} or more."
        )


def check_choice(name: str, value: object, choices: Any) -> None:
    """Require one of the strings of a `Literal`."""
    if not isinstance(value, str) or value not in get_args(choices):
        known = ", ".join(map(repr, get_args(choices)))
        raise ValueError(f"Unknown {name} {value!r}. Choose from {known}.")


def check_executor(executor: object) -> None:
    """Require something that tasks can be submitted to, or None."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError("executor must be a concurrent.futures executor or a Dask client.")


def check_kernel(length_scale: Any, beta: Any) -> None:
    """Require parameters for which the IMQ kernel detects non-convergence."""
    is_median = isinstance(length_scale, str) and length_scale == "median"
    if not is_median and not 0 < _read_number(length_scale) < inf:
        raise ValueError(f'length_scale must be "median" or above 0, got {length_scale!r}.')
    if not 0 < _read_number(beta) < 1:
        raise ValueError(f"beta must lie strictly between 0 and 1, got {beta!r}.")


def check_entropy_weight(weight: Any) -> None:
    """Require None or a weight that rewards density."""
    if weight is not None and not 0 <= _read_number(weight) < inf:
        raise ValueError(f"entropy_weight must be a finite number, 0 or more, got {weight!r}.")


def check_weights(weights: Array) -> Array:
    """Require weights that can be normalised, and return them as floats."""
    if weights.dtype.kind not in "fiub":
        raise TypeError(f"weights must hold real numbers, got dtype {weights.dtype}.")
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise ValueError(
            "weights must be finite and not negative or NaN. For log weights, pass "
            "np.exp(log_weights - log_weights.max())."
        )
    if not weights.any():
        raise ValueError("weights are all zero. At least one draw needs a positive weight.")
    return weights.astype(float)


def _read_number(value: Any) -> float:
    """Return NaN, which fails every range check, for what is not a scalar."""
    is_scalar = isinstance(value, Real) or getattr(value, "shape", None) == ()
    return float(value) if is_scalar else float("nan")
