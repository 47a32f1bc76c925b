"""Run a part of a rewritten graph: in NumPy if that is quick, and otherwise compiled."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Variable

from pymc_stein.core.types import Array
from pymc_stein.display.progress import long_step
from pymc_stein.graphs.compiling import generators_of, guard
from pymc_stein.graphs.in_numpy import AS_WRITTEN, suits_numpy
from pymc_stein.graphs.index_checks import with_index_checks
from pymc_stein.graphs.rewriting import rebuilt
from pymc_stein.internals.of_pymc import compile as compile_pymc
from pymc_stein.internals.of_pytensor import generator_converter

Options = Mapping[str, Any]
"""The user's ``compile_kwargs``."""


def new_generator(name: str | None = None) -> SharedVariable:
    """Return a source of random numbers for a graph."""
    return pytensor.shared(np.random.default_rng(), name=name, borrow=True)


def generator_like(variable: Variable, name: str) -> SharedVariable:
    """Return a new source of random numbers that can stand in for another."""
    if (usual := new_generator(name)).type == variable.type:
        return usual
    return SharedVariable(variable.type, usual.get_value(), strict=False, name=name)


def default_mode() -> Mode:
    """Return PyTensor's, with no solve in place: SciPy 1.17 makes that result read-only."""
    return get_default_mode().excluding("blockwise_inplace")


class Function:
    """A few hundred calls seldom repay compiling, unless NumPy would loop in Python.

    The graph is cut at `inputs`. Seed its `generators` before each call. They are passed to it as
    arguments, because a backend may keep its own copy of a shared one.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Options
    ) -> None:
        leaves = [variable.type() for variable in inputs]
        outputs = rebuilt(outputs, given=dict(zip(inputs, leaves, strict=True)))
        self.generators = generators_of(outputs)
        states = [generator.type() for generator in self.generators]
        outputs = rebuilt(outputs, given=dict(zip(self.generators, states, strict=True)))
        arguments = [*leaves, *(pytensor.In(state, mutable=True) for state in states)]
        self._dtypes = [np.dtype(output.dtype) for output in outputs]
        options = {**options, "on_unused_input": "ignore"}
        with guard.lock, long_step("Compiling the model"):
            if options.get("mode") is None:
                options["mode"] = AS_WRITTEN if suits_numpy(outputs) else default_mode()
            if options["mode"] is not AS_WRITTEN:
                outputs = with_index_checks(rebuilt(outputs, _with_own_results))
            self._function = compile_pymc(arguments, outputs, **options)
        self._function.trust_input = True
        self._as_state = generator_converter(options["mode"])

    def __call__(self, *arguments: Array) -> list[Array]:
        states = [self._as_state(generator.get_value(borrow=True)) for generator in self.generators]
        with np.errstate(all="ignore"):  # a switch evaluates both of its sides
            results = self._function(*arguments, *states)
        return list(map(_copied, results, self._dtypes))


def _with_own_results(node: Apply) -> list[Variable] | None:
    """A wrapped function may return one work array, which its next call in the graph refills."""
    op = node.op
    if type(op) is not FromFunctionOp:
        return None

    def wrapped(*inputs: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, inputs, cells)
        return [copy(value) for (value,) in cells]

    wrapped.__name__ = str(op).removeprefix("FromFunctionOp").strip("{}")
    twin = FromFunctionOp(wrapped, op.itypes, op.otypes, infer_shape=None)
    return Apply(twin, node.inputs, [output.type() for output in node.outputs]).outputs


def _copied(value: Any, declared: np.dtype) -> Array:
    """Copy a result, which may be a view, or a work array that the next call fills again.

    A running count of booleans is declared as one too, and keeps the wider type that it has.
    """
    is_wider = isinstance(value, np.ndarray | np.generic) and value.dtype == np.int64
    return np.array(value, np.int64 if is_wider and declared.kind in "biu" else declared)
