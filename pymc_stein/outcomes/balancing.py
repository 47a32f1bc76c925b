"""Draw one family's outcomes for a group of rows, a block of outcomes at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from math import prod
from typing import Any, NamedTuple

import numpy as np
from pytensor.tensor.random import basic

from pymc_stein.core import noise
from pymc_stein.core.numerics.rows import chunks
from pymc_stein.core.types import Array, Track
from pymc_stein.outcomes.families import Family

_CANDIDATES = 32  # random ones; the error of their pool is one part in this many
_THREADED_FROM = 4  # blocks; fewer are done before a thread is under way


class Table(NamedTuple):
    """An operand's distinct values, and which of them each row has."""

    values: Array
    rows: Array
    core_ndims: int

    def block(self, shape: tuple[int, ...], outcomes: slice) -> Array:
        """Return the operand at some of the flattened outcomes, as (outcome, row, ...)."""
        missing = 1 + len(shape) + self.core_ndims - self.values.ndim
        values = np.expand_dims(self.values, tuple(range(1, 1 + missing)))
        batch, core = values.shape[1 : 1 + len(shape)], values.shape[1 + len(shape) :]
        if prod(batch) == 1:
            values = values.reshape(len(values), 1, *core)
        elif batch == shape:
            values = values.reshape(len(values), -1, *core)[:, outcomes]
        else:
            places: Any = np.unravel_index(np.arange(outcomes.start, outcomes.stop), shape)
            values = np.broadcast_to(values, (len(values), *shape, *core))[:, *places]
        return (values if len(values) == 1 else values[self.rows]).swapaxes(0, 1)


def fill_balanced(
    result: Array,
    family: Family,
    tables: Sequence[Table],
    rng: np.random.Generator,
    pool: Executor,
    track: Track,
) -> None:
    """Draw each row of `result`. The tables are the key's offset and slope, then the operands."""
    rows, shape = len(result), result.shape[1:]
    flat = result.reshape(rows, -1)
    blocks = list(
        chunks(flat.shape[1], rows * (noise.STRATA if _has_strata(family) else _CANDIDATES))
    )

    def fill(outcomes: slice, own: np.random.Generator) -> None:
        offset, slope, *operands = (table.block(shape, outcomes) for table in tables)
        size = outcomes.stop - outcomes.start, rows
        with np.errstate(all="ignore"):
            flat[:, outcomes] = _draws(family, operands, offset, slope, size, own).T

    # A generator for each block, so that the result does not depend on the threads.
    run = pool.map if len(blocks) >= _THREADED_FROM else map
    done = run(fill, blocks, rng.spawn(len(blocks)))
    for _ in track(range(len(blocks)), "Balancing"):
        next(done)


def _has_strata(family: Family) -> bool:
    return type(family.op) in (basic.NormalRV, basic.CategoricalRV, *_RECURRENCES)


def _draws(
    family: Family,
    operands: list[Array],
    offset: Array,
    slope: Array,
    size: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Invalid parameters go to the family's own sampler, which says what is wrong."""

    def full(*values: Array | float) -> list[Array]:
        return [np.array(np.broadcast_to(x, size), float, order="C") for x in values]

    kind, candidates = type(family.op), None
    if kind is basic.NormalRV and np.all(operands[1] >= 0):
        mean, sd = operands
        locations, scales = full(offset + slope * mean, slope * sd)
        return mean + sd * noise.standard_normals(locations, scales, rng)
    if kind is basic.CategoricalRV:
        shares = np.broadcast_to(operands[0], (*size, operands[0].shape[-1]))
        candidates = noise.category_candidates(shares, rng)
    elif kind in _RECURRENCES:
        terms = _RECURRENCES[kind](*(np.asarray(x, float) for x in operands))
        first, a, b, largest = full(*terms)
        candidates = noise.count_candidates(first, a, b, largest, rng)
    if candidates is None:
        candidates = family.sample(rng, iter(operands), (_CANDIDATES, *size))
    is_plain = not offset.any() and np.all(slope == 1)
    keys = candidates if is_plain else offset + slope * candidates
    return noise.chosen(candidates, noise.choose(keys, rng))


def _binomial(n: Array | float, p: Array) -> tuple[Array | float, ...]:
    odds = p / (1 - p)
    return np.exp(n * np.log1p(-p)), -odds, (n + 1) * odds, n


# The first probability, a, b and the largest count: see `noise.count_candidates`.
_RECURRENCES: dict[type, Callable[..., tuple]] = {
    basic.PoissonRV: lambda mean: (np.exp(-mean), 0, mean, np.inf),
    basic.NegBinomialRV: lambda n, p: (p**n, 1 - p, (n - 1) * (1 - p), np.inf),
    basic.BinomialRV: _binomial,
    basic.BernoulliRV: lambda p: _binomial(1, p),
}
