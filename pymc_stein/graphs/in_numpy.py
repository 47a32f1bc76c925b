"""Run graphs in NumPy, with nothing compiled, and tell which of them that is quick for."""

from collections.abc import Iterable
from functools import reduce

import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Add, Cast, Clip, Identity, Mul, Second
from pytensor.scalar.math import Softplus
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import discrete_dtypes

from pymc_stein.graphs.rewriting import inline, list_nodes
from pymc_stein.internals.of_pytensor import AFTER_ALL_REWRITES, lazy_python_linker

_STANDARD = ("pytensor.tensor", "pytensor.compile.ops", "pytensor.xtensor.basic", "pymc_stein.")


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

AS_WRITTEN = Mode(linker=lazy_python_linker(), optimizer=_ONLY_MERGING).register(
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
