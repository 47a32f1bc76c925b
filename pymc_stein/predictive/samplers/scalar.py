"""Outcomes that are independent given their parameters, a chunk of them at a time."""

from collections.abc import Sequence
from functools import cache, partial
from math import prod

import numpy as np
from pytensor.tensor.random.basic import NormalRV

from pymc_stein.core.types import Array
from pymc_stein.predictive.failures import MissingValueError
from pymc_stein.predictive.noise.counts import spread_within_categories
from pymc_stein.predictive.noise.levels import STRATA, Candidates, Levels
from pymc_stein.predictive.noise.scalars import Scalars, Shape, places_of
from pymc_stein.predictive.noise.streams import LevelSource, Purpose
from pymc_stein.predictive.samplers.base import Group, Resources, Sampler
from pymc_stein.predictive.samplers.budget import Cost, Times
from pymc_stein.predictive.samplers.families import POOL, Chunk, Family, Quantiles

CANDIDATE_BYTES = 6 * 8 * STRATA
"""For one scalar and row: about six temporary arrays of its candidates."""
_POOL_BYTES = 6 * 8 * POOL
_CORE_BYTES = 3 * 8  # for each of a vector of probabilities: by row, in floats, and added up
_THREADED_FROM = 4  # chunks; fewer are done before a thread is under way

_NORMAL_TIMES = Times(turn=220e-6, scalar=300e-9, pymc_scalar=40e-9)
_REGISTERED_TIMES = Times(turn=500e-6, scalar=550e-9, pymc_scalar=50e-9)
_POOL_TIMES = Times(turn=450e-6, scalar=2000e-9, pymc_scalar=60e-9)


class ScalarSampler(Sampler):
    """Draws from a `Family`."""

    is_scalar = True

    def __init__(self, family: Family) -> None:
        self.family = family
        self.is_normal = type(family.op) is NormalRV
        self.core_ndims = [operand.core_ndim for operand in family.operands]

    def __str__(self) -> str:
        return str(self.family)

    def cost(self, operands: Sequence[Array], shapes: Sequence[Shape]) -> Cost:
        pools = self.family.pools(operands)
        pairs = zip(operands, self.core_ndims, strict=True)
        cores = [(prod(value.shape[-ndim:]), value.size) for value, ndim in pairs if ndim]
        varying_core = sum(core for core, whole in cores if core < whole)
        shared_core = sum(core for core, whole in cores if core == whole)
        times = _NORMAL_TIMES if self.is_normal else _POOL_TIMES if pools else _REGISTERED_TIMES
        return Cost(
            items=prod(shapes[0]),
            item_bytes=CANDIDATE_BYTES + pools * _POOL_BYTES + _CORE_BYTES * varying_core,
            row_bytes=_CORE_BYTES * shared_core,
            chunk_seconds=times.turn,
            row_seconds=times.scalar * prod(shapes[0]),
            pymc_row_seconds=times.pymc_scalar * prod(shapes[0]),
        )

    def draw(self, group: Group, resources: Resources) -> list[Array]:
        (keys,) = group.keys
        source = LevelSource(group.stream, keys.shape)
        outcomes = np.empty((group.rows, prod(keys.shape)), self.family.dtype)
        chunks = list(map(keys.in_order, group.cost.chunks(group.rows)))

        means: list[Array | float] = [0.0] * len(chunks)
        if keys.needs_means and not all(map(source.has_levels, chunks)):
            means = [self._expected(group, scalars) for scalars in chunks]

        @np.errstate(all="ignore")
        def fill(scalars: Scalars, expected: Array | float) -> None:
            rng = group.stream.generator(Purpose.CANDIDATES, places_of(scalars)[0])
            quantiles = self._quantiles(group, scalars, Purpose.POOL)

            def choose(levels: Levels) -> Array:
                candidates = quantiles(levels)
                values = self._without_tie_breaks(candidates) if keys.totals else candidates
                terms = keys.terms_of(scalars, values, expected)
                return keys.choose(scalars, candidates, rng, terms)

            is_revised = self.family.picks_component and source.starts_scenarios(scalars)
            kept = source.levels(scalars, choose, rng)
            outcomes[:, scalars] = quantiles(kept)[0].T
            if is_revised:
                weights = group.operands[0].chunk(keys.shape, scalars, core_ndim=1)
                source.revise(scalars, spread_within_categories(kept, weights, rng))

        is_large = len(chunks) >= _THREADED_FROM and group.cost.allows_threads(group.rows)
        run = resources.threads.map if is_large and not keys.is_sequential else map
        filled = run(fill, chunks, means)
        for _ in resources.track(range(len(chunks)), "Balancing"):
            next(filled)
        return [outcomes.reshape(group.rows, *keys.shape)]

    @np.errstate(all="ignore")
    def _expected(self, group: Group, scalars: Scalars) -> Array:
        """Count the rough means of some scalars in the sums that they will add to."""
        places = places_of(scalars)
        rng = group.stream.generator(Purpose.CANDIDATES_FOR_MEANS, places[0])
        candidates = Candidates((len(places), group.rows), rng)
        quantiles = self._quantiles(group, scalars, Purpose.POOL_FOR_MEANS)
        means = self._without_tie_breaks(quantiles(candidates.levels)).mean(axis=0)
        group.keys[0].expect(scalars, means)
        return means

    def _without_tie_breaks(self, candidates: Array) -> Array:
        return np.floor(candidates) if self.family.is_discrete else candidates

    def _quantiles(self, group: Group, scalars: Scalars, purpose: Purpose) -> Quantiles:
        places = places_of(scalars)
        chunk = Chunk(
            size=(len(places), group.rows),
            pool_rng=cache(partial(group.stream.generator, purpose, places[0])),
        )
        pairs = zip(group.operands, self.core_ndims, strict=True)
        values = [table.chunk(group.keys[0].shape, scalars, core) for table, core in pairs]
        if any(np.isnan(value).any() for value in values):
            return self._around_missing(values, chunk)
        return self.family.given(values, chunk)

    def _around_missing(self, values: list[Array], chunk: Chunk) -> Quantiles:
        """Give NaN where a parameter is NaN. Another outcome's parameters stand in meanwhile."""
        if self.family.is_discrete:
            raise MissingValueError
        values = [np.broadcast_to(value, (*chunk.size, *value.shape[2:])) for value in values]
        is_missing = np.any(
            [np.isnan(value).reshape(*chunk.size, -1).any(-1) for value in values], axis=0
        )
        if is_missing.all():
            return lambda levels: levels.uniform() * np.nan
        stand_in = np.unravel_index(is_missing.argmin(), chunk.size)
        values = [value.copy() for value in values]
        for value in values:
            value[is_missing] = value[stand_in]
        quantiles = self.family.given(values, chunk)
        return lambda levels: np.where(is_missing, np.nan, quantiles(levels))
