"""Multivariate normals, one coordinate at a time: each is normal given those before it."""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from pymc_stein.core.types import Array
from pymc_stein.predictive.failures import ParameterError
from pymc_stein.predictive.noise.levels import Levels
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.noise.streams import LevelSource, Purpose, Stream
from pymc_stein.predictive.samplers import budget
from pymc_stein.predictive.samplers.base import Group, Prepare, Resources, Sampler
from pymc_stein.predictive.samplers.budget import Cost, Times
from pymc_stein.predictive.samplers.covariances import pivot_order, pivoted_root
from pymc_stein.predictive.samplers.keys import Total
from pymc_stein.predictive.samplers.scalar import CANDIDATE_BYTES
from pymc_stein.predictive.samplers.tables import Table, are_equal

_VECTOR_COPIES = 6  # the means, the noise, a row of the root, a product, and two totals' reach
_TIMES = Times(turn=220e-6, scalar=300e-9, pymc_scalar=150e-9)


class NormalSampler(Sampler):
    """Draws ``mean + root @ z`` for standard normal z.

    The graph gives it the mean, the covariance, and the z of the root's last columns, which are
    those that there is no memory to keep. It reads the mean with their part added, the other
    columns, and the coordinate that each of those completes.
    """

    is_normal = True
    waiting_bytes = budget.FACTOR_BYTES + budget.WAITING_BYTES

    def __init__(self, dtype: str, must_be_definite: bool) -> None:
        self._dtype = dtype
        self._must_be_definite = must_be_definite

    def __str__(self) -> str:
        return "a multivariate normal's coordinates in turn"

    def preparer(self, stream: Stream) -> Prepare:
        return _Factoring(stream, self._must_be_definite)

    def cost(self, operands: Sequence[Array], shapes: Sequence[Shape]) -> Cost:
        (shape,) = shapes
        # Roots that vary along only some axes of the batch are copied for each vector.
        is_copied = prod(operands[1].shape[:-2]) not in (1, prod(shape[:-1]))
        copied_root_bytes = 8 * prod(operands[1].shape[-2:]) * is_copied
        return Cost(
            items=prod(shape[:-1]) if shape[-1] else 0,
            item_bytes=CANDIDATE_BYTES + 8 * _VECTOR_COPIES * shape[-1] + copied_root_bytes,
            chunk_seconds=_TIMES.turn * shape[-1],
            row_seconds=_TIMES.scalar * prod(shape),
            pymc_row_seconds=_TIMES.pymc_scalar * prod(shape),
        )

    def draw(self, group: Group, resources: Resources) -> list[Array]:
        (keys,) = group.keys
        *batch, length = keys.shape
        outcomes = np.empty((group.rows, prod(batch), length), self._dtype)
        chunks = group.cost.chunks(group.rows)
        if keys.needs_means:
            for vectors in chunks:
                scalars = slice(vectors.start * length, vectors.stop * length)
                keys.expect(scalars, group.operands[0].chunk(keys.shape, scalars))
        # Pivots do not follow a running total's order, so its terms are balanced beside its end.
        keys.totals_alone &= not any(total.is_running for total in keys.totals)
        for vectors in chunks:
            outcomes[:, vectors] = _drawn(group, vectors, resources).swapaxes(0, 1)
        return [outcomes.reshape(group.rows, *keys.shape)]


class _Factoring:
    """Factors each new covariance. All rows must share one order of pivots to be balanced."""

    def __init__(self, stream: Stream, must_be_definite: bool) -> None:
        self._stream = stream
        self._must_be_definite = must_be_definite
        self._orders: dict[int, Array] = {}
        self._covariance = np.empty(0)

    def __call__(self, values: list[Array]) -> list[Array]:
        mean, covariance, last_noise = values
        width = covariance.shape[-1] - last_noise.shape[-1]
        has_same_shape = covariance.shape == self._covariance.shape
        if not has_same_shape or not are_equal(covariance, self._covariance):
            self._factor(covariance, width)
        if last_noise.shape[-1]:
            mean = mean + (self._root[..., width:] @ last_noise[..., None])[..., 0]
        return [mean, self._columns, self._order]

    def _factor(self, covariance: Array, width: int) -> None:
        length = covariance.shape[-1]
        if length not in self._orders:
            self._orders[length] = self._stream.first_value(length, pivot_order(covariance))
        order = self._orders[length]
        try:
            self._root = pivoted_root(covariance, order, self._must_be_definite)
        except np.linalg.LinAlgError as error:
            raise ParameterError(error) from error
        self._covariance = covariance
        self._columns = np.ascontiguousarray(self._root[..., :width])
        self._order = np.broadcast_to(order, covariance.shape[:-1])


def _drawn(group: Group, vectors: slice, resources: Resources) -> Array:
    """Return some of the vectors, shaped (vector, row, coordinate)."""
    (keys,) = group.keys
    batch = keys.shape[:-1]
    length = keys.shape[-1]
    mean_table, column_table, order_table = group.operands
    means = mean_table.chunk(batch, vectors, core_ndim=1)
    columns = column_table.of_scalars(batch, vectors, core_ndim=2)
    order = order_table.values[(0,) * len(order_table.shape)]
    means = np.broadcast_to(means, (*means.shape[:2], length))

    source = LevelSource(group.stream, keys.shape)
    rng = group.stream.generator(Purpose.CANDIDATES, vectors.start)
    starts = np.arange(vectors.start, vectors.stop) * length
    reaches = [_reach(total, group, columns, vectors) for total in keys.totals]
    noise = np.zeros((len(starts), group.rows, columns.shape[-1]))

    def choose(turn: int, levels: Levels) -> Array:
        coordinate = order[turn]
        row_of_root = Table(values=columns.values[..., coordinate, : turn + 1], rows=columns.rows)
        weights = row_of_root.by_row().swapaxes(0, 1)
        so_far = means[..., coordinate] + np.vecdot(weights[..., :turn], noise[..., :turn])
        candidates = levels.normal()
        terms = [reach[..., turn] * candidates for reach in reaches]
        outcomes = so_far + weights[..., turn] * candidates
        return keys.choose(starts + coordinate, outcomes, rng, terms=terms)

    for turn in resources.track(range(noise.shape[-1]), "Balancing"):
        levels = source.levels(starts + order[turn], partial(choose, turn), rng)
        noise[..., turn] = levels.normal()[0]
    return means + _times(columns, noise)


def _reach(total: Total, group: Group, columns: Table, vectors: slice) -> Array:
    """Return what each (vector, row, z) adds to a total, through every coordinate."""
    shape = group.keys[0].shape
    scalars = slice(vectors.start * shape[-1], vectors.stop * shape[-1])
    weights = total.weights.chunk(shape, scalars)
    weights = np.broadcast_to(weights, (scalars.stop - scalars.start, group.rows))
    by_vector = weights.reshape(-1, shape[-1], group.rows).swapaxes(1, 2)
    return _times(Table(values=columns.values.mT, rows=columns.rows), by_vector)


def _times(matrices: Table, vectors: Array) -> Array:
    """Multiply each (vector, row) by that row's matrix, with no copy of the matrices."""
    by_row = vectors.swapaxes(0, 1)[..., None]
    if len(matrices.values) in (1, len(by_row)):
        products = matrices.values @ by_row
    else:
        shares = np.split(by_row, np.flatnonzero(np.diff(matrices.rows)) + 1)
        products = np.concatenate(list(map(np.matmul, matrices.values, shares)))
    return products[..., 0].swapaxes(0, 1)
