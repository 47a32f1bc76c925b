"""Dirichlet and multinomial vectors, by breaking a stick: each part is a scalar given the rest."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_stein.core.types import Array
from pymc_stein.predictive.failures import MissingValueError, ParameterError
from pymc_stein.predictive.noise.counts import Binomial
from pymc_stein.predictive.noise.gamma_beta import logit_beta_quantiles
from pymc_stein.predictive.noise.levels import Levels
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.noise.streams import LevelSource, Purpose
from pymc_stein.predictive.noise.sums import choose_in_strips
from pymc_stein.predictive.samplers.base import Group, Resources, Sampler
from pymc_stein.predictive.samplers.budget import Cost, Times
from pymc_stein.predictive.samplers.registry import ROUNDING
from pymc_stein.predictive.samplers.scalar import CANDIDATE_BYTES

_VECTOR_COPIES = 2  # of a row's weights: as they are, and added up
_LARGE_COUNT = 100  # in a part, on average; such counts need the binomial's cdf
_DIRICHLET_TIMES = Times(turn=1100e-6, scalar=3500e-9, pymc_scalar=45e-9)
_SMALL_COUNT_TIMES = Times(turn=500e-6, scalar=250e-9, pymc_scalar=45e-9)
_LARGE_COUNT_TIMES = Times(turn=1200e-6, scalar=1800e-9, pymc_scalar=100e-9)


class _Stick(NamedTuple):
    """What is left to share out, and the weights of the next part and of all those after it."""

    length: Array
    next_weight: Array
    later_weight: Array


class _StickSampler(Sampler):
    """The last operand holds a weight for each part."""

    support_ndim = 1
    may_give_up = True

    def __init__(self, dtype: str) -> None:
        self._dtype = dtype

    def __str__(self) -> str:
        return "a vector's parts in turn"

    def cost(self, operands: Sequence[Array], shapes: Sequence[Shape]) -> Cost:
        (shape,) = shapes
        vectors = prod(shape[:-1])
        breaks = shape[-1] - 1
        times = self._times(operands)
        weights = operands[-1]
        weight_bytes = 8 * _VECTOR_COPIES * shape[-1]
        are_shared = weights.size == weights.shape[-1]  # by all of a row's vectors
        return Cost(
            items=vectors,
            item_bytes=2 * CANDIDATE_BYTES + weight_bytes * (not are_shared),
            row_bytes=weight_bytes * are_shared,
            chunk_seconds=times.turn * breaks,
            row_seconds=times.scalar * vectors * breaks,
            pymc_row_seconds=times.pymc_scalar * prod(shape),
        )

    def draw(self, group: Group, resources: Resources) -> list[Array]:
        (keys,) = group.keys
        *batch, length = keys.shape
        outcomes = np.empty((group.rows, prod(batch), length), self._dtype)
        for vectors in group.cost.chunks(group.rows):
            self._fill(group, vectors, outcomes[:, vectors].T, resources)
        return [outcomes.reshape(group.rows, *keys.shape)]

    @np.errstate(all="ignore")
    def _fill(self, group: Group, vectors: slice, parts: Array, resources: Resources) -> None:
        """Write some vectors' `parts`, which are shaped (part, vector, row)."""
        (keys,) = group.keys
        pairs = zip(group.operands, self.core_ndims, strict=True)
        operands = [table.chunk(keys.shape[:-1], vectors, core) for table, core in pairs]
        left, weights = self._whole(*operands)
        later_weights = np.cumsum(weights[..., :0:-1], axis=-1)[..., ::-1]
        source = LevelSource(group.stream, keys.shape)
        rng = group.stream.generator(Purpose.CANDIDATES, vectors.start)
        starts = np.arange(vectors.start, vectors.stop) * len(parts)

        def choose(part: int, stick: _Stick, levels: Levels) -> Array:
            candidates, rests = self._broken(stick, levels)
            if part < len(parts) - 2 or keys.is_sequential:
                return keys.choose(starts + part, candidates, rng)
            return choose_in_strips(candidates, rests, rng)  # the last break completes two parts

        for part in resources.track(range(len(parts) - 1), "Balancing"):
            stick = _Stick(
                length=left, next_weight=weights[..., part], later_weight=later_weights[..., part]
            )
            levels = source.levels(starts + part, partial(choose, part, stick), rng)
            (parts[part],), (left,) = self._broken(stick, levels)
        parts[-1] = left

    @abstractmethod
    def _times(self, operands: Sequence[Array]) -> Times:
        """Return how long a part takes, given one row's operands."""

    @abstractmethod
    def _whole(self, *operands: Array) -> tuple[Array, Array]:
        """Return the whole stick's length and the parts' weights, if they are valid."""

    @abstractmethod
    def _broken(self, stick: _Stick, levels: Levels) -> tuple[Array, Array]:
        """Return the next part, and what is then left."""


class DirichletSampler(_StickSampler):
    """Each part is a beta fraction of what is left."""

    core_ndims = (1,)

    def _times(self, operands: Sequence[Array]) -> Times:
        return _DIRICHLET_TIMES

    def _whole(self, *operands: Array) -> tuple[Array, Array]:
        (concentrations,) = operands
        if np.any(concentrations < 0):
            raise ParameterError(ValueError("a concentration is negative."))
        if np.any((concentrations == 0) | np.isinf(concentrations)):
            raise NotImplementedError("a concentration is zero or infinite")
        return np.ones(()), np.asarray(concentrations, float)

    def _broken(self, stick: _Stick, levels: Levels) -> tuple[Array, Array]:
        log_odds = logit_beta_quantiles(levels, stick.next_weight, stick.later_weight)
        return stick.length * expit(log_odds), stick.length * expit(-log_odds)


class MultinomialSampler(_StickSampler):
    """Each count is a binomial draw from those that are left."""

    core_ndims = (0, 1)

    def _times(self, operands: Sequence[Array]) -> Times:
        n, p = operands
        are_large = n.max(initial=0) > _LARGE_COUNT * p.shape[-1]
        return _LARGE_COUNT_TIMES if are_large else _SMALL_COUNT_TIMES

    def _whole(self, *operands: Array) -> tuple[Array, Array]:
        n, p = operands
        if np.isnan(n).any() or np.isnan(p).any():
            raise MissingValueError
        weights = p.astype(float)
        weights[..., -1] = 1 - weights[..., :-1].sum(axis=-1)  # as NumPy has it
        rounding = max(ROUNDING, p.shape[-1] * np.finfo(np.result_type(p, "float32")).eps)
        if n.min() < 0 or min(p.min(), weights.min()) < -rounding:
            raise ParameterError(ValueError("n is negative, or p is not a set of probabilities."))
        return np.floor(n, dtype=float), np.maximum(weights, 0, out=weights)

    def _broken(self, stick: _Stick, levels: Levels) -> tuple[Array, Array]:
        total = stick.next_weight + stick.later_weight
        probability = np.where(total > 0, stick.next_weight / total, 0)
        counts = Binomial().quantiles(levels, stick.length, probability)
        return counts, stick.length - counts
