"""PyTensor's internal names, and what differs between its releases 2 and 3.

Its graphs, Ops and rewrites are documented for those who extend it, and are imported where they are
used. Its linkers, the order of its rewrites and the insides of its Ops are not.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode, get_mode, optdb
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.utils import MethodNotDefined
from pytensor.link.basic import JITLinker
from pytensor.link.c.type import generic
from pytensor.link.jax.linker import JAXLinker
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable

from pymc_stein.alerts import Attempt
from pymc_stein.numerics import Array

Linker = JITLinker
"""The base of a backend. The predictive call has one that only takes notes."""

any_object = generic
"""The type of an input that is a Python object."""

NO_DERIVATIVE = (NotImplementedError, NullTypeGradError, MethodNotDefined)
"""What differentiating raises for an Op that has no gradient."""

# Positions in the order of PyTensor's rewrites
BEFORE_ALL_REWRITES = -100
AFTER_ALL_REWRITES = 1000
_AFTER_SPECIALIZE = 10.5  # the rewrites up to here decide values; later ones fuse and reuse memory


def rewrite_values(graph: FunctionGraph, query: RewriteDatabaseQuery) -> None:
    """Apply those of a query's rewrites that decide values, which no public call stops at."""
    query.position_cutoff = _AFTER_SPECIALIZE
    optdb.query(query).rewrite(graph)


def bind_if_frozen(
    op: Scan | OpFromGraph, inputs: dict[Variable, Variable]
) -> list[Variable] | None:
    """Return a frozen inner graph's outputs on other inputs. PyTensor 2 freezes none: None."""
    return list(op.fgraph.bind(inputs)) if hasattr(op.fgraph, "bind") else None


def make_lazy_linker() -> VMLinker:
    """Return a linker that compiles nothing, and skips the branches that are not taken."""
    return VMLinker(use_cloop=False, c_thunks=False)


def register_for_numba(kind: type, implement: Callable[[Any], Callable], version: int) -> None:
    """Give a class of Op its numba function, which is cached until `version` changes."""
    from pytensor.link.numba.dispatch import basic  # only now, as it is slow to import

    basic.register_funcify_default_op_cache_key(kind)(lambda op, **_: (implement(op), version))


def is_lazy(node: Apply) -> bool:
    """Whether a node is an ``ifelse``, whose module differs between the releases."""
    return type(node.op).__name__ == "IfElse"


def get_generator_converter(mode: Mode | str) -> Callable[[np.random.Generator], Any]:
    """Return what turns a generator into an argument of a function compiled in this mode."""
    if not isinstance(get_mode(mode).linker, JAXLinker):
        return lambda generator: generator
    from pytensor.link.jax.dispatch import jax_typify  # only now, as it imports JAX

    return jax_typify


def rewrite_like_nutpie(logp: TensorVariable) -> TensorVariable:
    """Prepare a log density for its gradient. Unlike PyMC, nutpie leaves a scan's step as it is."""
    return rewrite_graph(logp, include=("canonicalize", "stabilize"))


def call_like_nutpie(function: Any, example: Sequence[Array]) -> Callable[..., Sequence[Array]]:
    """Return the same function, for arguments typed like `example` and the data that it has now.

    numba keeps a function's code under the types of its arguments. PyTensor's takes ``*args``,
    whose type is another when it is called from compiled code, as nutpie does, than from Python.
    If nutpie's habits change, a first call only takes longer.
    """
    with Attempt("Finding nutpie's compiled gradient"):
        from numba.core.types.containers import StarArgTuple

        jitted = getattr(function.vm, "jit_fn", None)
        if not isinstance(jitted, Dispatcher) or jitted.py_func.__code__.co_argcount:
            return function
        cells = function.vm.inputs[len(example) :]
        data = [np.require(value, requirements="C") for (value,) in cells]
        read_only = [numba.typeof(array).copy(readonly=True) for array in data]  # as nutpie's are
        types = StarArgTuple.from_types([*map(numba.typeof, example), *read_only])
        entry = jitted.compile((types,))
        return lambda *arguments: entry((*arguments, *data))
    return function
