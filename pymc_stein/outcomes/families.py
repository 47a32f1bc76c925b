"""Samplers for scalar distributions, which give many candidates for many outcomes at once.

A family reads its operands from an iterator, in the order in which `family_of` lists them. Each
broadcasts against `size`, apart from the last `core_ndims` axes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.mixture import _BaseMixtureRV
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import TruncationError
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_stein.core import noise
from pymc_stein.core.types import Array
from pymc_stein.model.compiling import guard
from pymc_stein.outcomes.functions import Function, inlined

Sampler = Callable[[np.random.Generator, Iterator[Array], tuple[int, ...]], Array]

# Code from elsewhere may be costly, or tie its outcomes together without saying so.
_LIBRARIES = ("pytensor.", "pymc.distributions.", "pymc_extras.distributions.")
_USERS_OWN = ("pymc.distributions.custom", "pymc.distributions.simulator")
_REJECTIONS = 32  # rounds; they cost less than compiling an inverse cdf


class Operand(NamedTuple):
    """A parameter of a family."""

    variable: Any
    core_ndims: int = 0


@dataclass(frozen=True)
class Family:
    """A distribution whose outcomes are independent of each other, given its operands."""

    op: Any
    operands: list[Operand]
    sample: Sampler


def family_of(node: Any) -> Family | None:
    """Describe a node that draws from one of PyMC's scalar distributions; None for any other."""
    op = getattr(node, "op", None)
    if not isinstance(op, RandomVariable | SymbolicRandomVariable) or op.ndim_supp:
        return None
    homes = [kind.__module__ for kind in type(op).__mro__]
    if not homes[0].startswith(_LIBRARIES) or any(home in _USERS_OWN for home in homes):
        return None
    if isinstance(op, TruncatedRV):
        return _truncated(node)
    if isinstance(op, _BaseMixtureRV):
        return _mixture(node)
    if isinstance(op, CensoredRV):
        return _censored(node)
    if isinstance(op, SymbolicRandomVariable) and op.extended_signature is None:
        return None
    operands = list(map(Operand, op.dist_params(node), op.ndims_params))
    if isinstance(op, CategoricalRV):
        return Family(op, operands, _categories)
    if isinstance(op, RandomVariable):
        return Family(op, operands, partial(_by_rng_fn, op, len(operands)))
    return Family(op, operands, _by_graph(partial(_rebuilt, op), operands))


def _by_rng_fn(
    op: Any, count: int, rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]
) -> Array:
    return op.rng_fn(rng, *(next(values) for _ in range(count)), size)


def _categories(rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]) -> Array:
    return noise.category_at(rng.random(size), next(values))  # PyTensor's loops in Python


def _censored(node: Any) -> Family | None:
    uncensored, *bounds = node.inputs
    if (base := family_of(uncensored.owner)) is None:
        return None

    def sample(rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]) -> Array:
        return np.clip(base.sample(rng, values, size), next(values), next(values))

    return Family(node.op, [*base.operands, *map(Operand, bounds)], sample)


def _mixture(node: Any) -> Family | None:
    _, weights, *components = node.inputs
    parts = [part for component in components if (part := family_of(component.owner))]
    if len(parts) < len(components):
        return None
    is_stacked = len(parts) == 1  # then its last axis runs over the components
    operands = [Operand(weights, 1)]
    operands += [Operand(x, core + is_stacked) for part in parts for x, core in part.operands]

    def sample(rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]) -> Array:
        shares = next(values)
        which = noise.category_at(rng.random(size), shares)
        if is_stacked:
            draws = parts[0].sample(rng, values, (*size, shares.shape[-1]))
        else:
            draws = np.stack([part.sample(rng, values, size) for part in parts], axis=-1)
        return np.take_along_axis(draws, which[..., None], axis=-1)[..., 0]

    return Family(node.op, operands, sample)


def _truncated(node: Any) -> Family | None:
    op, (*inputs, lower, upper) = node.op, node.inputs
    if (base := family_of(op.base_rv_op.make_node(*inputs))) is None:
        return None
    operands = [*base.operands, Operand(lower), Operand(upper)]

    def build(*parameters: Any, size: Any) -> Any:
        whole = _rebuilt(base.op, *parameters[:-2], size=size)
        return op.rv_op(whole, *parameters[-2:], op.max_n_steps, size=size)

    has_icdf = not any(isinstance(x.owner.op, Scan) for x in ancestors(op.inner_outputs) if x.owner)
    by_icdf = _by_graph(build, operands)

    def sample(rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]) -> Array:
        """Draw again what falls outside. Only what keeps doing so needs PyMC's inverse cdf."""
        *parameters, low, high = tables = _flattened(values, operands, size)
        draws, left = np.empty(len(low), node.default_output().dtype), np.arange(len(low))
        for _ in range(_REJECTIONS if has_icdf else op.max_n_steps):
            draws[left] = base.sample(rng, (x[left] for x in parameters), left.shape)
            left = left[(draws[left] < low[left]) | (draws[left] > high[left])]
            if not len(left):
                return draws.reshape(size)
        if not has_icdf:
            raise TruncationError(
                f"Truncation did not converge in {op.max_n_steps} steps. Raise its max_n_steps."
            )
        draws[left] = by_icdf(rng, (x[left] for x in tables), left.shape)
        return draws.reshape(size)

    return Family(op, operands, sample)


def _rebuilt(op: Any, *parameters: Any, size: Any) -> Any:
    if isinstance(op, RandomVariable):
        return op.make_node(Function.generator(), size, *parameters).default_output()
    return op.rv_op(*parameters, size=size)


def _by_graph(build: Callable[..., Any], operands: list[Operand]) -> Sampler:
    """Sample by PyMC's own graph for the family, built anew for a vector of outcomes."""

    @cache
    def function() -> tuple[Function, list[Any]]:
        inputs = [pt.tensor(dtype=x.dtype, shape=(None,) * (1 + core)) for x, core in operands]
        draws = build(*inputs, size=(inputs[0].shape[0],))
        draws = inlined(draws.owner)[draws.index]
        return Function(inputs, [draws], {}), find_rng_nodes([draws])

    def sample(rng: np.random.Generator, values: Iterator[Array], size: tuple[int, ...]) -> Array:
        arguments = _flattened(values, operands, size)
        with guard.lock:
            call, generators = function()
            reseed_rngs(generators, rng.integers(2**63))
            return call(*arguments)[0].reshape(size)

    return sample


def _flattened(
    values: Iterator[Array], operands: list[Operand], size: tuple[int, ...]
) -> list[Array]:
    """Give each of the next operands an entry for every outcome, along one axis."""
    tables = []
    for operand, value in zip(operands, values, strict=False):
        core = value.shape[value.ndim - operand.core_ndims :]
        tables.append(np.broadcast_to(value, (*size, *core)).reshape(-1, *core))
    return tables
