"""Build and call a gradient as nutpie does, so that numba loads the code that it compiled then.

Nothing of nutpie's is imported, but its habits are copied. If they change, a first call only takes
longer. numba keeps a function's code under the types of its arguments. PyTensor's takes ``*args``,
whose type is another when it is called from compiled code, as nutpie does, than from Python.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numba.core.dispatcher import Dispatcher
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable

from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt


def rewrite_like_nutpie(logp: TensorVariable) -> TensorVariable:
    """Prepare a log density for its gradient. Unlike PyMC, nutpie leaves a scan's step as it is."""
    return rewrite_graph(logp, include=("canonicalize", "stabilize"))


def as_nutpie_calls(function: Any, example: Sequence[Array]) -> Callable[..., Sequence[Array]]:
    """Return the same function, for arguments typed like `example` and the data that it has now."""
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
