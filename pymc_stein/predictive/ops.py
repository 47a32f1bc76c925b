"""The Ops that stand in for random variables, beside PyTensor's own arithmetic."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import Any, Protocol
from zlib import crc32

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op

from pymc_stein.graphs.compiling import guard
from pymc_stein.internals.of_pytensor import register_for_numba
from pymc_stein.numerics import Array
from pymc_stein.numerics.runtime import MOST_THREADS
from pymc_stein.predictive import quantiles
from pymc_stein.predictive.levels import Stream

POOL = 16
"""The random draws that stand in for unknown quantiles. They add 1 / POOL to the error."""
_MOST_TRIES = 128  # for each draw of a pool, on average; PyMC, with one draw, is then far cheaper
_LEVELS_A_THREAD = 4096  # fewer are done before a thread is under way
_UNUSED = np.zeros(1)


class Row(Protocol):
    """The value of the graph's input that says which row is being drawn."""

    def draw_levels(self, stream: Stream, shape: tuple[int, ...], coordinate: int) -> Array:
        """Return the row's levels for one random node."""

    def make_rng(self, stream: Stream) -> np.random.Generator:
        """Return the row's random numbers for one random node."""


class Levels(Op):
    """Takes the row and a shape, and gives uniform levels, or their normal quantiles."""

    __props__ = ("stream", "coordinate", "shape", "as_normal")

    def __init__(
        self, stream: Stream, coordinate: int, shape: Sequence[int | None], as_normal: bool = False
    ) -> None:
        self.stream = stream
        self.coordinate = coordinate
        self.shape = tuple(shape)
        self.as_normal = as_normal

    def make_node(self, row: Variable, shape: Variable) -> Apply:
        lengths = pt.as_tensor(shape, dtype="int64", ndim=1)
        return Apply(self, [row, lengths], [pt.tensor(dtype="float64", shape=self.shape)])

    def infer_shape(self, *arguments: Any) -> list[list[Variable]]:
        node = arguments[-2]  # PyTensor 2 passes the graph first
        return [[node.inputs[1][axis] for axis in range(len(self.shape))]]

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        row, shape = inputs
        levels = row.draw_levels(self.stream, tuple(shape.tolist()), self.coordinate)
        if self.as_normal:
            levels = quantiles.normal(levels.ravel(), _UNUSED, _UNUSED).reshape(levels.shape)
        storage[0][0] = levels


def standard_normal(levels: Variable) -> Variable:
    """Return the normal quantiles of levels. Those that come straight from `Levels` need no Op."""
    op = levels.owner.op
    if not isinstance(op, Levels):
        return Quantiles("normal")(levels)
    return Levels(op.stream, op.coordinate, op.shape, as_normal=True)(*levels.owner.inputs)


class Quantiles(Op):
    """Applies a function of `quantiles` to levels, and to parameters that broadcast to those."""

    __props__ = ("function",)

    def __init__(self, function: str) -> None:
        self.function = function

    def make_node(self, levels: Variable, first: Any = 0.0, second: Any = 0.0) -> Apply:
        inputs = [pt.as_tensor(value).astype("float64") for value in (levels, first, second)]
        return Apply(self, inputs, [inputs[0].type()])

    def infer_shape(self, *arguments: Any) -> list[list[Variable]]:
        return [arguments[-1][0]]

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Any]]) -> None:
        shape = inputs[0].shape
        vectors = [_flatten(values, shape) for values in inputs]
        function = getattr(quantiles, self.function)
        threads = min(MOST_THREADS, len(vectors[0]) // _LEVELS_A_THREAD)
        if threads < 2 or function is quantiles.multinomial:  # whose parts go in turn
            storage[0][0] = function(*vectors).reshape(shape)
            return
        parts = [np.array_split(v, threads) if len(v) > 1 else [v] * threads for v in vectors]
        with ThreadPoolExecutor(threads) as pool:
            storage[0][0] = np.concatenate(list(pool.map(function, *parts))).reshape(shape)


def _flatten(values: Array, shape: tuple[int, ...]) -> Array:
    """Copy, as numba would compile again for an array that is read-only."""
    if values.size != 1 and values.shape != shape:
        values = np.broadcast_to(values, shape)
    return values.flatten()


@cache
def allow_in_numba() -> None:
    """Let a compiled scan call `Quantiles`. It imports the backend, so only a scan asks for it."""
    import numba

    def implement(op: Quantiles) -> Any:
        function = getattr(quantiles, op.function)

        @numba.njit
        def apply(levels: Array, first: Array, second: Array) -> Array:
            zeros = np.zeros(levels.shape)
            firsts = np.asarray(zeros + first).ravel()
            seconds = np.asarray(zeros + second).ravel()
            return function(levels.flatten(), firsts, seconds).reshape(levels.shape)

        return apply

    register_for_numba(Quantiles, implement, version=crc32(Path(quantiles.__file__).read_bytes()))


class Pool(Op):
    """Lets sorted random draws stand for a family's quantiles. One at a uniform rank is exact.

    It takes the row, the levels and the family's parameters, and then any bounds.
    """

    __props__ = ("stream", "family", "most_steps")

    def __init__(self, stream: Stream, family: Op, most_steps: int = 0) -> None:
        self.stream = stream
        self.family = family
        self.most_steps = most_steps
        """How often a draw outside the bounds is made again; 0 if there are no bounds."""

    def make_node(self, row: Variable, levels: Variable, *parameters: Variable) -> Apply:
        return Apply(self, [row, levels, *parameters], [levels.type()])

    def infer_shape(self, *arguments: Any) -> list[list[Variable]]:
        return [arguments[-1][1]]

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        row, levels, *parameters = inputs
        draw = self._draw_within if self.most_steps else self._draw
        with guard.lock:  # a family's code may change the process, as `catch_warnings` does
            pool = draw(row.make_rng(self.stream), parameters, (POOL, *levels.shape))
        ranks = (POOL * levels[None]).astype(np.intp)
        storage[0][0] = np.take_along_axis(np.sort(pool, axis=0), ranks, axis=0)[0, ...]

    def _draw(self, rng: np.random.Generator, parameters: list[Array], size: tuple) -> Array:
        return np.array(self.family.rng_fn(rng, *parameters, size), float)

    def _draw_within(self, rng: np.random.Generator, inputs: list[Array], size: tuple) -> Array:
        *parameters, lows, highs = inputs
        lows = np.broadcast_to(lows, size).ravel()
        highs = np.broadcast_to(highs, size).ravel()
        tables = list(map(partial(_tabulate, size), parameters, self.family.ndims_params))
        draws = np.empty(len(lows))
        left = np.arange(len(draws))
        tries_left = _MOST_TRIES * (len(draws) + POOL)
        # Twice PyMC's steps, so that the many draws of a pool fail no more often than its one.
        for _ in range(2 * self.most_steps):
            if not len(left) or (tries_left := tries_left - len(left)) < 0:
                break
            parameters = [table[left] if len(table) > 1 else table for table in tables]
            draws[left] = self._draw(rng, parameters, left.shape)
            left = left[(draws[left] < lows[left]) | (draws[left] > highs[left])]
        if len(left):
            raise ValueError("too few draws fall within the bounds")
        return draws.reshape(size)


def _tabulate(size: tuple, parameter: Array, core_ndim: int) -> Array:
    """Return a row for each outcome, or one for all, which is all that some families take."""
    core = parameter.shape[parameter.ndim - core_ndim :]
    if parameter.size > prod(core):
        parameter = np.broadcast_to(parameter, (*size, *core))
    return parameter.reshape(-1, *core)


class CovarianceRoot(Op):
    """Gives a lower triangular root, also of a singular covariance. NaN gives NaN."""

    __props__ = ("refusal",)

    def __init__(self, refusal: tuple[type[Exception], str] | None) -> None:
        self.refusal = refusal
        """The error to raise, and its message, if a variance is negative in some direction."""

    def make_node(self, covariance: Variable) -> Apply:
        return Apply(self, [covariance], [covariance.type.clone(dtype="float64")()])

    def infer_shape(self, *arguments: Any) -> list[list[Variable]]:
        return [arguments[-1][0]]

    def perform(self, node: Apply, inputs: list[Array], storage: list[list[Any]]) -> None:
        covariances = np.array(inputs[0], float)
        is_missing = ~np.isfinite(covariances).all(axis=(-2, -1))
        if is_missing.any():
            covariances[is_missing] = np.eye(covariances.shape[-1])
        try:
            root = np.linalg.cholesky(covariances)
        except np.linalg.LinAlgError:
            if self.refusal and _has_negative_variance(covariances, inputs[0].dtype):
                kind, message = self.refusal
                raise kind(message) from None
            root = _factor_singular(covariances)
        root[is_missing] = np.nan
        storage[0][0] = root


def _has_negative_variance(covariances: Array, dtype: np.dtype) -> bool:
    """Judge the correlations, as a large variance would make another's fault look like rounding."""
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    if variances.min() < 0:
        return True
    sds = np.sqrt(np.where(variances > 0, variances, np.finfo(float).tiny ** 0.5))
    spectrum = np.linalg.eigvalsh(covariances / sds[..., None] / sds[..., None, :])
    rounding = np.finfo(np.result_type(dtype, "float32")).eps ** 0.5
    return not np.all(spectrum[..., 0] >= -rounding * spectrum[..., -1])


def _factor_singular(covariances: Array) -> Array:
    """Any root times a rotation is one too, and QR finds the rotation that is triangular."""
    variances, axes = np.linalg.eigh(covariances)
    root = axes * np.sqrt(abs(variances))[..., None, :]
    triangular = np.linalg.qr(root.mT, mode="r").mT
    # With a positive diagonal, a small change in the covariance is a small one in the root.
    diagonals = np.diagonal(triangular, axis1=-2, axis2=-1)
    return triangular * np.where(diagonals < 0, -1, 1)[..., None, :]
