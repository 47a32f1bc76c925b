"""Scalar distributions as quantile functions, for many scalars and rows at once.

A family's operands broadcast against (scalar, row), apart from their last `core_ndim` axes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from math import prod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import guard
from pymc_stein.graphs.functions import Function
from pymc_stein.graphs.in_numpy import AS_WRITTEN
from pymc_stein.graphs.rewriting import rewritten
from pymc_stein.internals.of_pymc import (
    BaseMixtureRV,
    DiracDeltaRV,
    HurdleRV,
    SymbolicRandomVariable,
    TruncatedRV,
    TruncationError,
    reseed_rngs,
)
from pymc_stein.predictive.failures import ParameterError
from pymc_stein.predictive.noise.counts import category_quantiles
from pymc_stein.predictive.noise.levels import Levels
from pymc_stein.predictive.noise.scalars import Shape
from pymc_stein.predictive.samplers.registry import REGISTRY

Quantiles = Callable[[Levels], Array]

POOL = 32
"""The random draws that stand in for unknown quantiles. They add 1 / POOL to the error."""
# Code from elsewhere may be costly, or tie its outcomes together without saying so.
_LIBRARIES = ("pytensor.", "pymc.distributions.", "pymc_extras.distributions.")
_USERS_OWN = ("pymc.distributions.custom", "pymc.distributions.simulator")
_MOST_TRIES = 128  # for each draw of a pool, on average; PyMC, with one draw, is then far cheaper
_LEAST_MASS = 1e-9  # between the bounds, over that below the upper; less leaves too few digits


class Operand(NamedTuple):
    """A parameter of a family."""

    variable: Variable
    core_ndim: int = 0


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Some scalars, in a group of rows."""

    size: tuple[int, int]
    pool_rng: Callable[[], np.random.Generator]
    """It is made only if a pool is drawn."""


class Family(ABC):
    """A distribution whose outcomes are independent of each other, given its operands."""

    def __init__(self, node: Apply, operands: list[Operand]) -> None:
        self.op = node.op
        self.dtype = node.default_output().dtype
        self.operands = operands

    @property
    def is_discrete(self) -> bool:
        return np.dtype(self.dtype).kind != "f"

    @property
    def picks_component(self) -> bool:
        """Whether the first coordinate only picks a component, by the first operand's weights."""
        return False

    @abstractmethod
    def pools(self, values: Sequence[Array]) -> int:
        """Return how many pools it draws for usual operands of these shapes."""

    @abstractmethod
    def given(self, values: list[Array], chunk: Chunk) -> Quantiles:
        """Return the quantile function for these values of the operands."""


def family_of(node: Apply | None, is_private: Callable[[Variable], bool]) -> Family | None:
    """Describe a node that draws from one of PyMC's scalar distributions; None for any other.

    A mixture draws its components itself, so each must be private: read by nothing else.
    """
    op = getattr(node, "op", None)
    if node is None or not isinstance(op, RandomVariable | SymbolicRandomVariable) or op.ndim_supp:
        return None
    homes = [kind.__module__ for kind in type(op).__mro__]
    if not homes[0].startswith(_LIBRARIES) or any(home in _USERS_OWN for home in homes):
        return None
    if isinstance(op, TruncatedRV):
        base = family_of(op.base_rv_op.make_node(*node.inputs[:-2]), is_private)
        return Truncated(node, base) if isinstance(base, Plain) else None
    if isinstance(op, BaseMixtureRV):
        components = []
        for variable in node.inputs[2:]:
            component = family_of(variable.owner, is_private) if is_private(variable) else None
            if component is None:
                return None
            components.append(component)
        return Mixture(node, components)
    if isinstance(op, SymbolicRandomVariable) and "[size]" not in (op.extended_signature or ""):
        return None
    return Plain(node)


class Plain(Family):
    """A family that is not built from others."""

    def __init__(self, node: Apply) -> None:
        super().__init__(node, list(map(Operand, node.op.dist_params(node), node.op.ndims_params)))
        self.entry = REGISTRY.get(type(node.op))

    def __str__(self) -> str:
        if self.entry is None:
            return f"a pool of draws from {type(self.op).__name__}"
        return f"{self.entry.transform.__name__} quantiles"

    def pools(self, values: Sequence[Array]) -> int:
        return int(self.entry is None)

    def accepted(self, values: list[Array]) -> list[Array] | None:
        """Return the values as the registry's transform takes them; None if it does not."""
        parameters = [np.asarray(value, float) for value in values]
        return parameters if self.entry and self.entry.accepts(*parameters) else None

    def given(self, values: list[Array], chunk: Chunk) -> Quantiles:
        if self.entry is None or (parameters := self.accepted(values)) is None:
            return _of_pool(self.sample(values, (POOL, *chunk.size), chunk.pool_rng()), self)
        transform = self.entry.transform
        return lambda levels: transform(levels, *parameters)

    def sample(self, values: list[Array], size: Shape, rng: np.random.Generator) -> Array:
        """Return independent draws, by the family's own code."""
        # Any code but NumPy's own generator may change the process, as `catch_warnings` does.
        is_numpys = getattr(type(self.op), "rng_fn", None) is RandomVariable.rng_fn
        try:
            with nullcontext() if is_numpys else guard.lock:
                if isinstance(self.op, RandomVariable):
                    return np.asarray(self.op.rng_fn(rng, *values, size), self.dtype)
                flat = _flattened(values, self.operands, size)
                arguments = [
                    np.broadcast_to(value, (prod(size), *value.shape[1:])) for value in flat
                ]
                reseed_rngs(self._function.generators, rng.integers(2**63))
                return self._function(*arguments)[0].reshape(size)
        except ValueError as error:
            raise ParameterError(error) from error

    @cached_property
    def _function(self) -> Function:
        """PyMC's own graph for the family, built anew for a vector of outcomes."""
        inputs = [
            pt.tensor(dtype=variable.dtype, shape=(None,) * (1 + core_ndim))
            for variable, core_ndim in self.operands
        ]
        draws = self.op.rebuild_rv(*inputs, size=(inputs[0].shape[0],))
        return Function(inputs, rewritten([draws]), {"mode": AS_WRITTEN})


class Truncated(Family):
    """Inverts the cdf between the bounds. Without one, it draws again what falls outside."""

    def __init__(self, node: Apply, base: Plain) -> None:
        super().__init__(node, [*base.operands, *map(Operand, node.inputs[-2:])])
        self._base = base

    def __str__(self) -> str:
        return f"{self._base}, truncated"

    def pools(self, values: Sequence[Array]) -> int:
        return int(self._base.entry is None or self._base.entry.cdf is None)

    def given(self, values: list[Array], chunk: Chunk) -> Quantiles:
        return self._by_cdf(values) or _of_pool(self._by_rejection(values, chunk), self)

    def _by_cdf(self, values: list[Array]) -> Quantiles | None:
        entry = self._base.entry
        parameters = self._base.accepted(values[:-2])
        if entry is None or entry.cdf is None or parameters is None:
            return None
        low, high = (np.asarray(value, float) for value in values[-2:])
        if self.is_discrete:
            low = np.ceil(low)
            high = np.floor(high)
        below = entry.cdf(low - self.is_discrete, *parameters)
        mass = entry.cdf(high, *parameters) - below
        if not np.all(mass > _LEAST_MASS * (below + mass)):
            return None

        def quantiles(levels: Levels) -> Array:
            within = levels.with_first(below + mass * levels.uniform())
            outcomes = entry.transform(within, *parameters)
            return outcomes if levels.is_rough else np.clip(outcomes, low, high)

        return quantiles

    def _by_rejection(self, values: list[Array], chunk: Chunk) -> Array:
        size = POOL, *chunk.size
        *parameters, lows, highs = _flattened(values, self.operands, size)
        draws = np.empty(prod(size), self.dtype)
        left = np.arange(len(draws))
        tries_left = len(draws) * _MOST_TRIES
        # Twice PyMC's steps, so that the many draws of a pool fail no more often than its one.
        for _ in range(2 * self.op.max_n_steps):
            tries_left -= len(left)
            if not len(left) or tries_left < 0:
                break
            tried = self._base.sample(_at(parameters, left), left.shape, chunk.pool_rng())
            draws[left] = tried
            low, high = _at([lows, highs], left)
            left = left[(tried < low) | (tried > high)]
        if len(left):
            raise TruncationError("Too few draws fall within the bounds.")
        return draws.reshape(size)


class Mixture(Family):
    """The first coordinate picks the component, and the further ones are that component's levels.

    With one component, the last axis of that one's outcomes runs over the components.
    """

    def __init__(self, node: Apply, components: list[Family]) -> None:
        self._components = components
        self._is_stacked = len(components) == 1
        operands = [Operand(variable=node.inputs[1], core_ndim=1)]
        for component in components:
            operands += [
                Operand(variable=variable, core_ndim=core_ndim + self._is_stacked)
                for variable, core_ndim in component.operands
            ]
        super().__init__(node, operands)

    def __str__(self) -> str:
        return f"a mixture of {' and '.join(map(str, self._components))}"

    @property
    def picks_component(self) -> bool:
        return not self._is_inflated

    def pools(self, values: Sequence[Array]) -> int:
        return sum(family.pools(part) for family, part in self._each_component(values))

    def given(self, values: list[Array], chunk: Chunk) -> Quantiles:
        weights = values[0]
        if self._is_stacked and (gathering := self._gathering(weights, values[1:])):
            return gathering
        components = [family.given(part, chunk) for family, part in self._each_component(values)]
        if self._is_inflated:
            return partial(self._inflated, weights[..., 0], values[1], components[1])
        return partial(_mixed, weights, components)

    @property
    def _is_inflated(self) -> bool:
        """Whether it is a point mass and one other component, as a hurdle is."""
        has_point = len(self._components) == 2 and isinstance(self._components[0].op, DiracDeltaRV)
        return has_point and (self.is_discrete or isinstance(self.op, HurdleRV))

    def _each_component(self, values: Sequence[Array]) -> Iterator[tuple[Family, list[Array]]]:
        weights, *rest = values
        if not self._is_stacked:
            remaining = iter(rest)
            for family in self._components:
                yield family, list(islice(remaining, len(family.operands)))
            return
        (family,) = self._components
        pairs = zip(rest, family.operands, strict=True)
        stacks = [np.moveaxis(value, -1 - operand.core_ndim, 0) for value, operand in pairs]
        for number in range(weights.shape[-1]):
            yield family, [stack[number % len(stack), ...] for stack in stacks]

    def _gathering(self, weights: Array, values: list[Array]) -> Quantiles | None:
        """Evaluate only each candidate's own component, if its parameters are single numbers."""
        (family,) = self._components
        if not isinstance(family, Plain) or any(operand.core_ndim for operand in family.operands):
            return None
        entry = family.entry
        if entry is None or (parameters := family.accepted(values)) is None:
            return None

        def quantiles(levels: Levels) -> Array:
            picks = category_quantiles(levels, weights).astype(np.intp)[..., None]
            gathered = [
                parameter[..., 0]
                if parameter.shape[-1] == 1
                else np.take_along_axis(parameter[None], picks, -1)[..., 0]
                for parameter in parameters
            ]
            return entry.transform(levels.after_first(), *gathered)

        return quantiles

    def _inflated(self, mass: Array, point: Array, others: Quantiles, levels: Levels) -> Array:
        """A point mass lies below all other outcomes, so one coordinate serves for both."""
        uniform = levels.uniform()
        is_point = uniform < mass
        above = np.where(is_point, 0.5, (uniform - mass) / (1 - mass))
        if self.is_discrete:
            point = levels.untied(point, uniform / mass)
        return np.where(is_point, point, others(levels.with_first(above)))


def _mixed(weights: Array, components: list[Quantiles], levels: Levels) -> Array:
    picks = category_quantiles(levels, weights).astype(np.intp)
    outcomes = np.empty(picks.shape)
    for number, quantiles in enumerate(components):
        np.copyto(outcomes, quantiles(levels.after_first()), where=picks == number)
    return outcomes


def _of_pool(draws: Array, family: Family) -> Quantiles:
    """Let the sorted draws stand for the quantiles. One at a uniform rank is an exact draw."""
    ordered = np.sort(draws, axis=0)

    def quantiles(levels: Levels) -> Array:
        ranks = POOL * levels.uniform()
        outcomes = np.take_along_axis(ordered, ranks.astype(np.intp), axis=0)
        return levels.untied(outcomes, ranks / POOL) if family.is_discrete else outcomes

    return quantiles


def _flattened(values: list[Array], operands: list[Operand], size: Shape) -> list[Array]:
    """Give each operand one first axis: an entry for every draw, or one for all."""
    flat = []
    for operand, value in zip(operands, values, strict=True):
        core = value.shape[value.ndim - operand.core_ndim :]
        if value.size != prod(core):
            value = np.broadcast_to(value, (*size, *core))
        flat.append(value.reshape(-1, *core))
    return flat


def _at(flat: list[Array], places: Array) -> list[Array]:
    return [value if len(value) == 1 else value[places] for value in flat]
