"""Turn the random variables of a graph into balanced nodes, and leave all else to PyTensor."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.scan.op import Scan
from pytensor.tensor.random.basic import DirichletRV, MultinomialRV, MvNormalRV, normal
from pytensor.tensor.shape import Shape, Shape_i

from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.graphs.compiling import is_generator, is_shared_generator
from pymc_stein.graphs.functions import Options, generator_like, new_generator
from pymc_stein.graphs.rewriting import inlined, lowered, nodes_of, rebuilt, rewritten
from pymc_stein.internals.of_pymc import MatrixNormalRV, SymbolicRandomVariable
from pymc_stein.predictive.nodes import Balanced, is_balanced
from pymc_stein.predictive.run.scans import scan_sampler
from pymc_stein.predictive.samplers import budget
from pymc_stein.predictive.samplers.base import Sampler
from pymc_stein.predictive.samplers.families import Family, Plain, family_of
from pymc_stein.predictive.samplers.normal import NormalSampler
from pymc_stein.predictive.samplers.scalar import ScalarSampler
from pymc_stein.predictive.samplers.simplex import DirichletSampler, MultinomialSampler

_INNER_PART = 2**32 - 1  # unlike the number of any node or step
_STICKS = {DirichletRV: DirichletSampler, MultinomialRV: MultinomialSampler}


class _Place(NamedTuple):
    """Which of the model's variables a node belongs to, and which of that one's nodes it is."""

    name: str
    part: tuple[int, ...]

    def balanced(
        self, sampler: Sampler, like: Sequence[Variable], operands: Sequence[Variable]
    ) -> list[Variable]:
        """Return outcomes of the types and shapes of `like`."""
        op = Balanced(sampler, self.name, self.part, [output.type for output in like])
        return op.make_node(*(output.shape for output in like), *operands).outputs

    def standard_normals(self, *shape: Variable) -> Variable:
        """Return noise that the node's own outcomes are made from."""
        node = normal.make_node(new_generator(self.name), shape, 0.0, 1.0)
        inner = _Place(name=self.name, part=(*self.part, _INNER_PART))
        return inner.balanced(ScalarSampler(Plain(node)), node.outputs[1:], node.inputs[2:])[0]


@dataclass(frozen=True, kw_only=True)
class Translator:
    """Works on graphs whose generators are named after the model's variables.

    What stays random in the result has a generator of its own, with that name.
    """

    draws: int
    options: Options
    check_bounds: bool = True
    fallbacks: dict[str, str] = field(default_factory=dict)
    """The variables that are to be drawn as PyMC would, and why. Failures here add to them."""

    def __call__(self, outputs: list[Variable]) -> list[Variable]:
        outputs, families = _opened(outputs)
        new: dict[Variable, Variable] = {}
        counts: Counter[str] = Counter()
        for node in nodes_of(outputs):
            # A generator that passed from node to node would tie the balanced to the others.
            names = {
                variable: name
                for variable in node.inputs
                if (name := _generator_name(variable)) is not None
            }
            generators = {state: generator_like(state, name) for state, name in names.items()}
            inputs = [
                generators.get(variable, new.get(variable, variable)) for variable in node.inputs
            ]
            copy = node.clone_with_new_inputs(inputs)
            results = None
            if (name := next(iter(names.values()), None)) and name not in self.fallbacks:
                place = _Place(name=name, part=(counts[name],))
                counts[name] += 1
                family = families.get(node)
                operands = [operand.variable for operand in family.operands] if family else []
                operands = [new.get(operand, operand) for operand in operands]
                with Attempt(f"Translating {name!r}") as translating:
                    results = self._balanced(copy, place, family, operands)
                if translating.error is not None:
                    self.fallbacks[name] = reason(translating.error)
            new |= zip(node.outputs, results or copy.outputs, strict=True)
        outputs = [new.get(output, output) for output in outputs]
        return _drawn_once(rewritten(outputs, self.options.get("mode"), self.check_bounds))

    def _balanced(
        self, node: Apply, place: _Place, family: Family | None, operands: list[Variable]
    ) -> list[Variable] | None:
        """Return a random node's outputs, if there is a sampler for them."""
        op = node.op
        like = [output for output in node.outputs if not is_generator(output)]
        if isinstance(op, Scan):
            within = replace(self, fallbacks={})
            if (found := scan_sampler(node, place.name, within, self.options)) is None:
                self.fallbacks.update(within.fallbacks)
                return None
            sampler, operands = found
            outcomes = place.balanced(sampler, like, operands)
        elif family is not None:
            outcomes = place.balanced(ScalarSampler(family), like, operands)
        elif type(op) in _STICKS:
            outcomes = place.balanced(_STICKS[type(op)](like[0].dtype), like, node.inputs[2:])
        elif type(op) is MvNormalRV:
            outcomes = self._multivariate_normal(node, place)
        elif type(op) is MatrixNormalRV:
            mean, row_root, column_root = node.inputs[2:]
            values = mean + row_root @ place.standard_normals(*like[0].shape) @ column_root.mT
            outcomes = [like[0].type.filter_variable(values.astype(like[0].dtype))]
        else:
            return None
        remaining = iter(outcomes)
        return [output if is_generator(output) else next(remaining) for output in node.outputs]

    def _multivariate_normal(self, node: Apply, place: _Place) -> list[Variable]:
        """The columns of each draw's root that do not fit into memory get their noise first."""
        like = node.default_output()
        mean, covariance = node.inputs[2:]
        known_shape = covariance.type.shape
        if None not in known_shape and 8 * self.draws * prod(known_shape) <= budget.FACTOR_BYTES:
            last_noise = pt.zeros((*[1] * (like.ndim - 1), 0))
        else:
            column_bytes = 8 * self.draws * pt.prod(covariance.shape[:-1])
            fitting = budget.FACTOR_BYTES // pt.maximum(column_bytes, 1)
            left_out = pt.maximum(covariance.shape[-1] - fitting, 0)
            last_noise = place.standard_normals(*tuple(like.shape)[:-1], left_out)
        sampler = NormalSampler(like.dtype, must_be_definite=node.op.method == "cholesky")
        return place.balanced(sampler, [like], [mean, covariance, last_noise])


def _opened(outputs: list[Variable]) -> tuple[list[Variable], dict[Apply, Family]]:
    """Spell out each distribution that is built from others, unless it is a scalar family."""
    while True:
        # Equal nodes that share a generator are one variable, wherever each was found.
        outputs = rewrite_graph(lowered(outputs), include=(), custom_rewrite=MergeOptimizer())
        nodes = nodes_of(outputs)
        is_private = _has_one_reader(outputs)
        families = {node: family for node in nodes if (family := family_of(node, is_private))}
        closed = {node.op for node in nodes if _is_composite(node) and node not in families}
        if not closed:
            return outputs, families
        outputs = rebuilt(outputs, partial(_inlined_if_among, closed))


def _drawn_once(outputs: list[Variable]) -> list[Variable]:
    """Keep one node for each random variable. A rewrite may copy it, and then change the copy."""
    first: dict[object, Apply] = {}

    def earlier(node: Apply) -> list[Variable] | None:
        generators = tuple(filter(is_generator, node.inputs))
        if not (generators or is_balanced(node)):
            return None
        return first.setdefault((id(node.op), generators), node).outputs

    return rebuilt(outputs, earlier)


def _generator_name(variable: Variable) -> str | None:
    """Return the name of the generator that a variable is a state of; None if it is not one."""
    while is_generator(variable) and variable.owner is not None:
        earlier = [other for other in variable.owner.inputs if is_generator(other)]
        if not earlier:
            return None  # made from a seed within the graph, and so the same at each draw
        variable = earlier[0]
    return variable.name if is_shared_generator(variable) else None


def _inlined_if_among(ops: Collection[Op], node: Apply) -> list[Variable] | None:
    return inlined(node) if node.op in ops else None


def _is_composite(node: Apply) -> bool:
    is_random = any(is_generator(variable) for variable in node.inputs)
    return isinstance(node.op, SymbolicRandomVariable) or (
        isinstance(node.op, OpFromGraph) and is_random
    )


def _has_one_reader(outputs: list[Variable]) -> Callable[[Variable], bool]:
    nodes = (node for node in nodes_of(outputs) if not isinstance(node.op, Shape | Shape_i))
    readers = Counter([*outputs, *(variable for node in nodes for variable in node.inputs)])
    return lambda variable: readers[variable] == 1
