"""Turn one random node into a graph of its levels: plain, truncated, mixed, pooled or a vector."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable

from pymc_stein.graphs.functions import make_generator
from pymc_stein.graphs.rewriting import rebuild
from pymc_stein.predictive import families
from pymc_stein.predictive.failures import CovarianceError, ParameterError, begin_message
from pymc_stein.predictive.families import Entry, Range, look_up_family, name_class
from pymc_stein.predictive.levels import INNERMOST, Stream
from pymc_stein.predictive.ops import CovarianceRoot, Pool, Quantiles, standard_normal

MISSING = "a parameter is NaN, and whole numbers cannot hold that. Drop or fill the missing inputs."
# Code from elsewhere may be costly, or tie its outcomes together without saying so.
_POOLED_HOMES = ("pytensor.", "pymc.distributions.", "pymc_extras.distributions.")
_USERS_OWN = ("pymc.distributions.custom", "pymc.distributions.simulator")
_LEAST_MASS = 1e-9  # between the bounds, over that below the upper; less leaves too few digits


@dataclass(frozen=True, kw_only=True)
class Site:
    """Where in the model a node is drawn."""

    row: Variable
    stream: Stream
    is_in_scan: bool
    is_in_branch: bool
    """If so, invalid parameters may lie where the branch is not taken."""

    @property
    def is_strict(self) -> bool:
        """Whether invalid parameters are a fault. Otherwise they leave the variable to PyMC."""
        return not (self.is_in_scan or self.is_in_branch)

    def refuse(self, value: Variable, is_bad: Variable, why: str, is_fault: bool) -> Variable:
        """Return `value`, with a check that raises where any of `is_bad` holds."""
        if not is_fault:
            return CheckAndRaise(ValueError, why)(value, ~is_bad.any())
        message = f"{begin_message([self.stream.name])}: {why}"
        return CheckAndRaise(ParameterError, message)(value, ~is_bad.any())

    def confine(self, value: Variable, allowed: Range, is_count: bool = False) -> Variable:
        """Return a parameter in float64, checked, and moved back if it rounded out of range."""
        is_float = value.dtype.startswith("float")
        value = value.astype("float64")
        if is_count and is_float:
            value = self.refuse(value, pt.isnan(value), MISSING, not self.is_in_branch)
        if allowed.low == -np.inf:
            return value
        is_bad = value < allowed.low - allowed.slack
        moved = pt.maximum(value, np.float64(allowed.low))
        if allowed.high < np.inf:
            is_bad |= value > allowed.high + allowed.slack
            moved = pt.minimum(moved, np.float64(allowed.high))
        return self.refuse(moved, is_bad, f"{allowed.complaint}.", self.is_strict)


class Operand(NamedTuple):
    """A parameter of a family."""

    variable: Variable
    core_ndim: int = 0
    """How many of its last axes do not broadcast against the outcomes."""


class Family(NamedTuple):
    """A distribution, as a function of levels in the shape of its outcomes."""

    operands: list[Operand]
    draw: Callable[[Site, Sequence[Variable], list[Variable]], Variable]
    """Takes the site, the levels of each coordinate, and the operands' values."""
    is_scalar: bool = True
    """Whether its outcomes are independent of each other."""


def find_family(node: Apply | None, is_private: Callable[[Variable], bool]) -> Family | None:
    """Describe a node that can be drawn from levels; None for any other.

    A mixture draws its components itself, so each must be private: read by nothing else.
    """
    if node is None:
        return None
    kind = name_class(node.op)
    if (entry := look_up_family(node.op)) is not None:
        return Family(_list_operands(node), partial(_draw_plain, entry, _is_count(node)))
    if kind in _VECTORS:
        return Family(_list_operands(node), partial(_VECTORS[kind], node.op), is_scalar=False)
    if kind == "TruncatedRV":
        return _describe_truncated(node)
    if kind in ("MixtureRV", "_HurdleRV"):
        return _describe_mixture(node, is_private)
    if _can_be_pooled(node):
        return Family(_list_operands(node), partial(_draw_pooled, node, 0))
    return None


def _list_operands(node: Apply) -> list[Operand]:
    return list(map(Operand, node.op.dist_params(node), node.op.ndims_params))


def _is_count(node: Apply) -> bool:
    return np.dtype(node.default_output().dtype).kind != "f"


def _draw_plain(
    entry: Entry, is_count: bool, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    pairs = zip(values, entry.ranges, strict=True)
    parameters = [site.confine(value, allowed, is_count) for value, allowed in pairs]
    for low, high in pairwise(entry.rising):
        is_bad = parameters[high] < parameters[low]
        parameters[low] = site.refuse(
            parameters[low], is_bad, "its bounds are in the wrong order.", site.is_strict
        )
    return entry.transform(*levels[: entry.coordinates], *parameters)


# A family with no quantile function here


def _can_be_pooled(node: Apply) -> bool:
    homes = [kind.__module__ for kind in type(node.op).__mro__]
    is_from_library = homes[0].startswith(_POOLED_HOMES) and set(homes).isdisjoint(_USERS_OWN)
    return is_from_library and isinstance(node.op, RandomVariable) and not node.op.ndim_supp


def _draw_pooled(
    node: Apply, most_steps: int, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    outcomes = Pool(site.stream, node.op, most_steps)(site.row, levels[0], *values)
    return site.confine(outcomes, families.REAL, _is_count(node))


# Truncation


def _describe_truncated(node: Apply) -> Family | None:
    """Invert the cdf between the bounds. Without one, draw again what falls outside."""
    base = node.op.base_rv_op.make_node(*node.inputs[:-2])
    if not hasattr(base.op, "ndims_params") or base.op.ndims_params is None:
        return None
    operands = [*_list_operands(base), *map(Operand, node.inputs[-2:])]
    entry = look_up_family(base.op)
    if entry is not None and entry.coordinates == 1 and (cdf := _find_cdf(base)) is not None:
        return Family(operands, partial(_draw_truncated, entry, _is_count(base), cdf))
    if _can_be_pooled(base):
        return Family(operands, partial(_draw_pooled, base, node.op.max_n_steps))
    return None


def _find_cdf(node: Apply) -> Callable[[Variable, list[Variable]], Variable] | None:
    """Return PyMC's cdf as a function of a bound and the parameters, if it has one."""

    def cdf(bound: Variable, values: list[Variable]) -> Variable:
        leaves = [value.type() for value in values]
        if isinstance(node.op, RandomVariable):
            variable = node.op.make_node(make_generator(), None, *leaves).default_output()
        else:
            variable = node.op.rebuild_rv(*leaves, size=None)
        leaves.append(pt.tensor(dtype="float64", shape=bound.type.shape))
        logs = pm.logcdf(variable, leaves[-1], warn_rvs=False)
        (logs,) = rebuild([logs], given=dict(zip(leaves, [*values, bound], strict=True)))
        return pt.switch(pt.isinf(bound), bound > 0, pt.exp(logs))

    try:
        cdf(pt.dscalar(), list(node.op.dist_params(node)))
    except NotImplementedError:
        return None
    return cdf


def _draw_truncated(
    entry: Entry,
    is_count: bool,
    cdf: Callable[[Variable, list[Variable]], Variable],
    site: Site,
    levels: Sequence[Variable],
    values: list[Variable],
) -> Variable:
    *parameters, low, high = (value.astype("float64") for value in values)
    if is_count:
        low = pt.ceil(low)
        high = pt.floor(high)
    below = cdf(low - int(is_count), parameters)
    mass = cdf(high, parameters) - below
    is_thin = mass <= _LEAST_MASS * (below + mass)
    mass = site.refuse(mass, is_thin, "too little lies within the bounds", is_fault=False)
    within = _clip_levels(below + mass * levels[0])
    return pt.clip(_draw_plain(entry, is_count, site, [within], parameters), low, high)


def _clip_levels(levels: Variable) -> Variable:
    return pt.clip(levels, np.finfo(float).tiny, np.float64(1 - INNERMOST))


# Mixtures


def _describe_mixture(node: Apply, is_private: Callable[[Variable], bool]) -> Family | None:
    """The first coordinate picks the component, and the further ones are that one's levels."""
    components = []
    for variable in node.inputs[2:]:
        component = find_family(variable.owner, is_private) if is_private(variable) else None
        if component is None or not component.is_scalar:
            return None
        components.append(component)
    is_stacked = len(components) == 1  # its last axis then runs over the components
    operands = [Operand(variable=node.inputs[1], core_ndim=1)]
    for component in components:
        operands += [
            Operand(variable=variable, core_ndim=core_ndim + is_stacked)
            for variable, core_ndim in component.operands
        ]
    has_point = len(components) == 2 and name_class(node.inputs[2].owner.op) == "DiracDeltaRV"
    is_inflated = has_point and (_is_count(node) or name_class(node.op) == "_HurdleRV")
    choose = _choose_stacked if is_stacked else _choose_inflated if is_inflated else _choose_listed

    def draw(site: Site, levels: Sequence[Variable], values: list[Variable]) -> Variable:
        weights = site.confine(values[0], families.REAL, _is_count(node))
        outcomes = choose(components, site, levels, weights, values[1:])
        return pt.switch(pt.isnan(weights.sum(axis=-1)), np.nan, outcomes)

    return Family(operands, draw)


def _choose_stacked(
    components: list[Family],
    site: Site,
    levels: Sequence[Variable],
    weights: Variable,
    values: list[Variable],
) -> Variable:
    """Draw only each scalar's own component."""
    (component,) = components
    picks = families.categorical(levels[0], weights)
    picked = []
    for value, (_, core_ndim) in zip(values, component.operands, strict=True):
        value = pt.atleast_Nd(value, n=picks.ndim + 1 + core_ndim)
        if not value.type.broadcastable[picks.ndim]:
            value = pt.take_along_axis(value, pt.shape_padright(picks, 1 + core_ndim), picks.ndim)
        picked.append(value[(slice(None),) * picks.ndim + (0,)])
    return component.draw(site, levels[1:], picked)


def _choose_listed(
    components: list[Family],
    site: Site,
    levels: Sequence[Variable],
    weights: Variable,
    values: list[Variable],
) -> Variable:
    picks = families.categorical(levels[0], weights)
    remaining = iter(values)
    drawn = [
        component.draw(site, levels[1:], list(islice(remaining, len(component.operands))))
        for component in components
    ]
    return reduce(
        lambda others, number: pt.switch(pt.eq(picks, number), drawn[number], others),
        range(1, len(drawn)),
        drawn[0],
    )


def _choose_inflated(
    components: list[Family],
    site: Site,
    levels: Sequence[Variable],
    weights: Variable,
    values: list[Variable],
) -> Variable:
    """A point mass lies below all other outcomes, so one coordinate serves for both."""
    point, *others = values
    mass = weights[..., 0]
    is_point = levels[0] < mass
    above = _clip_levels(pt.switch(is_point, 0.5, (levels[0] - mass) / (1 - mass)))
    return pt.switch(is_point, point, components[1].draw(site, [above, *levels[1:]], others))


# Vectors


def _draw_normal_vector(
    op: RandomVariable, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    mean, covariance = values
    is_definite = getattr(op, "method", "cholesky") == "cholesky"
    if not site.is_in_scan:
        why = "a covariance is not positive definite. Add jitter to its diagonal."
        refusal: tuple[type[Exception], str] = np.linalg.LinAlgError, why
        if site.is_strict:
            refusal = CovarianceError, f"{begin_message([site.stream.name])}: {why}"
        root = CovarianceRoot(refusal if is_definite else None)(covariance)
    elif is_definite:
        root = pt.linalg.cholesky(covariance)
        root = site.refuse(root, pt.isnan(root), "a covariance is not positive definite", False)
    else:  # the symmetric root, which no choice of signs changes
        axes, variances, _ = pt.linalg.svd(covariance)
        root = (axes * pt.sqrt(variances)[..., None, :]) @ axes.mT
    return mean + (root @ standard_normal(levels[0])[..., None])[..., 0]


def _draw_normal_matrix(
    op: RandomVariable, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    mean, row_root, column_root = values
    return mean + row_root @ standard_normal(levels[0]) @ column_root.mT


def _draw_dirichlet(
    op: RandomVariable, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    logs = Quantiles("log_gamma")(levels[0], site.confine(values[0], families.SHAPE))
    gammas = pt.exp(logs - logs.max(axis=-1, keepdims=True))
    return gammas / gammas.sum(axis=-1, keepdims=True)


def _draw_multinomial(
    op: RandomVariable, site: Site, levels: Sequence[Variable], values: list[Variable]
) -> Variable:
    n = pt.floor(site.confine(values[0], families.COUNT, is_count=True))
    p = values[1].astype("float64")
    p = p[..., -1].set(1 - p[..., :-1].sum(axis=-1))  # as NumPy has it
    slack = max(
        families.ROUNDING, float(np.finfo(np.result_type(values[1].dtype, "f4")).eps) ** 0.7
    )
    p = site.confine(p, families.PROBABILITY._replace(slack=slack), is_count=True)
    from_here_on = pt.cumsum(p[..., ::-1], axis=-1)[..., ::-1]
    shares = pt.switch(from_here_on > 0, p / from_here_on, 1)
    arrivals = n[..., None] * pt.eq(pt.arange(p.shape[-1]), 0)
    return Quantiles("multinomial")(levels[0], arrivals, shares)


_VECTORS = {
    "MvNormalRV": _draw_normal_vector,
    "MatrixNormalRV": _draw_normal_matrix,
    "DirichletRV": _draw_dirichlet,
    "MultinomialRV": _draw_multinomial,
}
