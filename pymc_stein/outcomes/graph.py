"""Rewrite the model's graph so that each variable which can be balanced is a node of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import MatrixNormalRV
from pymc.pytensorf import find_rng_nodes
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.basic import MvNormalRV, normal
from pytensor.tensor.random.type import RandomType

from pymc_stein.model.compiling import lowered
from pymc_stein.model.variables import plain
from pymc_stein.outcomes.families import Family, family_of
from pymc_stein.outcomes.functions import Function, inlined

_POSITIVE_DEFINITE = CheckAndRaise(
    np.linalg.LinAlgError, "A covariance is not positive definite. Add jitter to its diagonal."
)


class Balanced(Op):
    """Stands for a family's outcomes, given their shape and its operands. It is never run."""

    def __init__(self, family: Family, output_type: Any) -> None:
        self.family, self.output_type = family, output_type

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [self.output_type()])

    def infer_shape(self, *arguments: Any) -> list[list[Any]]:
        node = arguments[-2]  # PyTensor 2 passes the graph first
        return [[node.inputs[0][axis] for axis in range(self.output_type.ndim)]]

    def do_constant_folding(self, *_: Any) -> bool:
        return False

    def perform(self, *_: Any) -> None:
        raise NotImplementedError("A balanced variable is drawn for all rows at once.")


def forward_graph(
    model: pm.Model, given: Sequence[Any], names: Sequence[str]
) -> tuple[list[Any], list[Any]]:
    """Return inputs for the variables `given`, and the graph of the named ones, on a copy.

    What is random and not `Balanced` has generators of its own, named after its variable.
    """
    inputs = [plain(variable).type() for variable in given]
    stand_ins = {x: x.type.filter_variable(new) for x, new in zip(given, inputs, strict=True)}
    outputs = lowered(clone_replace([plain(model[name]) for name in names], stand_ins))
    # Copies of one variable share its generator, and must stay one variable without it.
    outputs = rewrite_graph(outputs, include=(), custom_rewrite=MergeOptimizer())
    owners: dict[Any, str] = {}
    for variable in (*model.basic_RVs, *model.deterministics):
        owners = dict.fromkeys(find_rng_nodes([variable]), variable.name) | owners
    outputs = _translated([], outputs, owners)
    # This also frees each shape from the variable that it was read off.
    return inputs, rewrite_graph(outputs, include=("ShapeOpt", "canonicalize", "stabilize"))


def _translated(done: Sequence[Any], outputs: list[Any], owners: dict[Any, str]) -> list[Any]:
    """Translate the nodes that lie between the variables `done` and `outputs`."""
    new: dict[Any, Any] = {}
    for node in io_toposort(done, outputs):
        # A generator that passed from node to node would tie balanced ones to plain ones.
        name = next((owners[x] for x in node.inputs if x in owners), None)
        generators = {x: Function.generator(name) for x in node.inputs if _is_generator(x)}
        if name is not None:
            owners |= dict.fromkeys(
                [*generators.values(), *filter(_is_generator, node.outputs)], name
            )
        inputs = [generators.get(x, new.get(x, x)) for x in node.inputs]
        copy = node.clone_with_new_inputs(inputs)
        results = copy.outputs
        if (family := family_of(node)) is not None:
            operands = [new.get(variable, variable) for variable, _ in family.operands]
            outcome = copy.default_output()
            balanced = Balanced(family, outcome.type)(outcome.shape, *operands)
            results = [balanced if x is outcome else x for x in results]
        elif (parts := _in_parts(copy)) is not None:
            results = _translated([*inputs, *copy.outputs], parts, owners)
        new |= zip(node.outputs, results, strict=True)
    return [new.get(x, x) for x in outputs]


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)


def _in_parts(node: Any) -> list[Any] | None:
    """Return a node's outputs in terms of simpler ones, which may be balanced one by one."""
    op = node.op
    if isinstance(op, OpFromGraph):
        return inlined(node)
    if not isinstance(op, MvNormalRV | MatrixNormalRV):
        return None
    generator, _, mean, *spreads = node.inputs
    outcome = node.default_output()
    generator, z = normal.make_node(generator, tuple(outcome.shape), 0.0, 1.0).outputs
    if isinstance(op, MatrixNormalRV):
        values = mean + spreads[0] @ z @ spreads[1].mT
    else:
        values = mean + pt.matvec(_root(spreads[0], op.method), z)
    return [generator, outcome.type.filter_variable(values.astype(outcome.dtype))]


def _root(covariance: Any, method: str) -> Any:
    if method == "cholesky":
        root = pt.linalg.cholesky(covariance)
        return _POSITIVE_DEFINITE(root, ~pt.isnan(root).any())
    axes, variances, _ = pt.linalg.svd(covariance)
    # The symmetric root changes smoothly from draw to draw, where the axes' signs do not.
    return (axes * pt.sqrt(variances)[..., None, :]) @ axes.mT
