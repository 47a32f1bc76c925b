"""Walk and rebuild a graph, rewrite it as PyMC's compile would, and prepare it for NumPy."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer, in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import io_toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Add, Cast, Clip, Identity, Mul, Second, Switch
from pytensor.scalar.math import Softplus
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import TensorType, discrete_dtypes

from pymc_stein.internals.of_pytensor import (
    AFTER_ALL_REWRITES,
    bind_if_frozen,
    is_lazy,
    make_lazy_linker,
    rewrite_values,
)

# These are left to whichever backend runs the graph.
_FOR_SPEED = ("BlasOpt", "cxx_only", "scan")

_STANDARD = ("pytensor.tensor", "pytensor.compile.ops", "pytensor.xtensor.basic", "pymc_stein.")


def stabilize(
    outputs: Sequence[Variable], mode: Mode | str | None = None, check_bounds: bool = True
) -> list[Variable]:
    """Return a copy of the graph, on the same inputs, that is as stable as PyMC's own.

    Some graphs are only right afterwards: ``slogdet`` is ``log(abs(det))`` until then. So a graph
    is rewritten whole, before it is cut into parts.
    """
    query = (
        RewriteDatabaseQuery(["fast_run"]) if mode is None else get_mode(mode).provided_optimizer
    )
    checks = (
        "local_check_parameter_to_ninf_switch" if check_bounds else "local_remove_check_parameter"
    )
    query = query.including("ShapeOpt", "infer_shape", checks).excluding(*_FOR_SPEED)

    def rewrite(outputs: Sequence[Variable]) -> list[Variable]:
        graph = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
        rewrite_values(graph, query)
        MergeOptimizer().rewrite(graph)
        return list(graph.outputs)

    # Rewrites know some subgraphs by their Op, so those are opened only once that has been used.
    closed = rewrite(outputs)
    opened = _inline_all(closed)
    if opened is closed:
        return closed
    return _inline_all(rewrite(opened))  # which may have closed a softmax again


def _inline_all(outputs: list[Variable]) -> list[Variable]:
    while any(isinstance(node.op, OpFromGraph) for node in list_nodes(outputs)):
        outputs = rebuild(outputs, inline)
    return outputs


def lower_dims(outputs: list[Variable]) -> list[Variable]:
    """Turn the labelled operations of `pymc.dims` into tensor ones, on a copy of the graph."""
    # Asking for this rewrite before it is registered would break a later `import pymc.dims`.
    copies = list(clone_replace(outputs))
    if "pytensor.xtensor" not in sys.modules:
        return copies
    return list(
        rewrite_graph(copies, ("lower_xtensor",), exclude=("inline_ofg_expansion_xtensor",))
    )


def is_tensor(variable: Variable) -> bool:
    """Whether a variable is a NumPy array, unlike a slice, a generator or a sparse matrix."""
    return isinstance(variable.type, TensorType) and not hasattr(variable.type, "format")


def list_nodes(outputs: Iterable[Variable], known: Iterable[Variable] = ()) -> list[Apply]:
    """Return the nodes that compute `outputs` from `known`, each after those that it reads."""
    return io_toposort(list(known), list(outputs))


def rebuild(
    outputs: Sequence[Variable],
    replacement: Callable[[Apply], Sequence[Variable] | None] = lambda node: None,
    given: Mapping[Variable, Variable] | None = None,
) -> list[Variable]:
    """Return the graph with `given` variables, and each node's `replacement` if it has one.

    A node is offered with its new inputs in place. What is not affected is not copied.
    """
    new = dict(given or {})
    for node in list_nodes(outputs, new):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        copy = node if inputs == list(node.inputs) else node.clone_with_new_inputs(inputs)
        for old, result in zip(node.outputs, replacement(copy) or copy.outputs, strict=True):
            new.setdefault(old, result)
    return [new.get(output, output) for output in outputs]


def bind_inner_graph(op: Scan | OpFromGraph, inputs: Sequence[Variable]) -> list[Variable]:
    """Return the outputs of a `Scan`'s step or an `OpFromGraph`, computed from `inputs`."""
    new = dict(zip(op.inner_inputs, inputs, strict=True))
    bound = bind_if_frozen(op, new)
    return rebuild(op.inner_outputs, given=new) if bound is None else bound


def inline(node: Apply) -> list[Variable] | None:
    """Return the outputs of an `OpFromGraph` by what is inside it; None for any other node."""
    return bind_inner_graph(node.op, node.inputs) if isinstance(node.op, OpFromGraph) else None


def has_lazy_branch(outputs: Sequence[Variable]) -> bool:
    """Whether a graph may skip some of its nodes."""
    return any(map(is_lazy, list_nodes(outputs)))


def find_always_run(outputs: Sequence[Variable]) -> list[Apply]:
    """Return the nodes that compute `outputs`, whichever branches are taken."""
    return _follow_inputs(outputs, lambda node: node.inputs[:1] if is_lazy(node) else node.inputs)


def find_always_used(outputs: Sequence[Variable]) -> list[Apply]:
    """Return the nodes whose values reach the outputs by some way that leads through no branch."""

    def used_inputs(reader: Apply) -> Sequence[Variable]:
        if is_lazy(reader) or isinstance(getattr(reader.op, "scalar_op", None), Switch):
            return reader.inputs[:1]
        return () if isinstance(reader.op, Shape | Shape_i) else reader.inputs

    return _follow_inputs(outputs, used_inputs)


def _follow_inputs(
    outputs: Sequence[Variable], inputs_of: Callable[[Apply], Sequence[Variable]]
) -> list[Apply]:
    needed = set(outputs)
    reached = []
    for node in reversed(list_nodes(outputs)):
        if not needed.isdisjoint(node.outputs):
            needed.update(inputs_of(node))
            reached.append(node)
    return reached[::-1]


@node_rewriter([Elemwise])
def _spell_out(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Spell out what PyTensor would apply in a Python loop, or refuse for its many operands.

    Each case must equal its Op for every input, which tests/graphs/test_in_numpy.py holds.
    """
    op = node.op.scalar_op
    dtype = node.outputs[0].dtype
    x, *others = node.inputs
    if isinstance(op, Add | Mul) and len(others) > 1:
        # Compiled code widens small integers, which NumPy would let overflow on the way.
        is_small = x.dtype in discrete_dtypes and not x.dtype.endswith("64")
        value = reduce(node.op, others, x.astype("int64") if is_small else x)
    elif isinstance(op, Cast) and x.ndim:
        value = pt.empty_like(x, dtype)[:].set(x)
    elif isinstance(op, Second):
        value = pt.switch(x, others[0], others[0])
    elif isinstance(op, Identity):
        value = x
    elif isinstance(op, Clip):
        low, high = others
        value = pt.switch(x < low, low, pt.switch(x > high, high, x))
    elif isinstance(op, Softplus):
        x = x.astype(dtype)
        value = pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x)))
    else:
        return None
    return [value.astype(dtype)]


@node_rewriter([OpFromGraph])
def _inline(_: FunctionGraph, node: Apply) -> list[Variable] | None:
    """An inner graph, such as a softmax, would wait seconds for the C compiler in any mode."""
    return inline(node)


# They come last, as PyTensor's own rewrites would merge the sums and products again.
_STAND_INS = in2out(_spell_out, _inline, name="stand_ins", ignore_newtrees=False)
_ONLY_MERGING = RewriteDatabaseQuery(["merge", "local_useless_unbatched_blockwise"])

IN_NUMPY = Mode(linker="py", optimizer="fast_compile").register((_STAND_INS, AFTER_ALL_REWRITES))
"""For graphs that run too few times to repay compiling."""

AS_WRITTEN = Mode(linker=make_lazy_linker(), optimizer=_ONLY_MERGING).register(
    (_STAND_INS, AFTER_ALL_REWRITES)
)
"""The same for graphs that have been through `stabilize`."""


def suits_numpy(outputs: Iterable[Variable]) -> bool:
    """Whether a graph is free of loops, and of code that may be slow unless it is compiled."""
    return all(map(is_quick, list_nodes(outputs)))


def is_quick(node: Apply) -> bool:
    """The same for one node."""
    op = getattr(node.op, "core_op", node.op)
    if (scalar := getattr(op, "scalar_op", None)) is not None:
        spelled_out = isinstance(scalar, Cast | Clip | Identity | Second | Softplus)
        return spelled_out or getattr(scalar, "nfunc_spec", None) is not None
    if hasattr(op, "inner_outputs"):
        return False
    is_standard = type(op).__module__.startswith(_STANDARD)
    if isinstance(op, RandomVariable):
        return not is_standard  # PyTensor's own are compiled, to accept what PyMC's call does
    return is_standard or isinstance(op, CheckAndRaise)
