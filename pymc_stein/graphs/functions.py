"""Run a rewritten graph in NumPy, and compile only the parts that would be slow there."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.compile.ops import FromFunctionOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op

from pymc_stein.graphs.compiling import find_generators, guard
from pymc_stein.graphs.index_checks import add_index_checks
from pymc_stein.graphs.rewriting import (
    AS_WRITTEN,
    find_always_run,
    is_quick,
    is_tensor,
    list_nodes,
    rebuild,
)
from pymc_stein.internals.of_pymc import compile as compile_pymc
from pymc_stein.internals.of_pytensor import get_generator_converter, is_lazy
from pymc_stein.numerics import Array
from pymc_stein.progress import announce_if_slow

Options = Mapping[str, Any]
"""The user's ``compile_kwargs``."""


def make_generator(name: str | None = None) -> SharedVariable:
    """Return a source of random numbers for a graph."""
    return pytensor.shared(np.random.default_rng(), name=name, borrow=True)


def make_generator_like(variable: Variable, name: str) -> SharedVariable:
    """Return a new source of random numbers that can stand in for another."""
    if (usual := make_generator(name)).type == variable.type:
        return usual
    return SharedVariable(variable.type, usual.get_value(), strict=False, name=name)


def get_safe_mode() -> Mode:
    """Return PyTensor's, with no solve in place: SciPy 1.17 makes that result read-only."""
    return get_default_mode().excluding("blockwise_inplace")


class Function:
    """A graph that is cut at `inputs`, and compiled with the `options`.

    Seed its generators before each call. They are passed to it as arguments, because
    a backend may keep its own copy of a shared one.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], options: Options
    ) -> None:
        leaves = [variable.type() for variable in inputs]
        outputs = rebuild(outputs, given=dict(zip(inputs, leaves, strict=True)))
        self._generators = find_generators(outputs)
        states = [generator.type() for generator in self._generators]
        outputs = rebuild(outputs, given=dict(zip(self._generators, states, strict=True)))
        arguments = [*leaves, *(pytensor.In(state, mutable=True) for state in states)]
        self._dtypes = [np.dtype(output.dtype) for output in outputs]
        options = {**options, "on_unused_input": "ignore"}
        with guard.lock, announce_if_slow("Compiling the model"):
            options["mode"] = options.get("mode") or get_safe_mode()
            outputs = rebuild(outputs, _copy_wrapped_results)
            if options["mode"] is not AS_WRITTEN:
                outputs = add_index_checks(outputs)
            self._function = compile_pymc(arguments, outputs, **options)
        self._function.trust_input = True
        self._as_state = get_generator_converter(options["mode"])

    def __call__(self, *arguments: Any) -> list[Array]:
        rngs = (generator.get_value(borrow=True) for generator in self._generators)
        states = list(map(self._as_state, rngs))
        with np.errstate(all="ignore"):  # a switch evaluates both of its sides
            results = self._function(*arguments, *states)
        return list(map(_copy_result, results, self._dtypes))


def compile_slow_parts(
    inputs: Sequence[Variable], outputs: Sequence[Variable], options: Options
) -> Function:
    """A few hundred calls seldom repay compiling, unless NumPy would loop in Python.

    A mode that the user gives compiles all but this package's own Ops.
    """
    leaves = [variable.type() for variable in inputs]
    outputs = rebuild(outputs, given=dict(zip(inputs, leaves, strict=True)))
    nodes = list_nodes(outputs)
    tensors = {read for node in nodes for read in node.inputs if is_tensor(read)}
    new: dict[Variable, Variable] = {}
    for part in _split_at_own_ops(outputs):
        if options.get("mode") is None and all(map(is_quick, part)):
            continue
        # Only arrays pass between parts. Anything else, such as a slice, is computed again.
        outside = {read for read in tensors if read.owner not in part}
        readers = (node for node in nodes if node not in part)
        wanted = [*outputs, *(read for node in readers for read in node.inputs)]
        writes = [read for read in dict.fromkeys(wanted) if read.owner in part and is_tensor(read)]
        reads = [read for read in find_sources(outside, writes) if not isinstance(read, Constant)]
        if writes:
            op = _Compiled(Function(reads, writes, options), [write.type for write in writes])
            new |= zip(writes, op.make_node(*rebuild(reads, given=new)).outputs, strict=True)
    return Function(leaves, rebuild(outputs, given=new), {"mode": AS_WRITTEN})


def _split_at_own_ops(outputs: Sequence[Variable]) -> list[set[Apply]]:
    """Return sets of nodes that can be compiled together, each after those that it reads.

    This package's Ops and lazy branches stay outside. What only a branch needs is a set alone.
    """
    unconditional = set(find_always_run(outputs))
    depths: dict[Apply | None, int] = {None: 0}
    parts: dict[tuple[int, int], set[Apply]] = defaultdict(set)
    for number, node in enumerate(list_nodes(outputs)):
        stays_outside = type(node.op).__module__.startswith("pymc_stein.") or is_lazy(node)
        is_cut = stays_outside or node not in unconditional
        depths[node] = is_cut + max((depths[read.owner] for read in node.inputs), default=0)
        if not stays_outside:
            parts[depths[node], -1 - number if is_cut else 0].add(node)
    return [parts[key] for key in sorted(parts)]


def find_sources(known: Collection[Variable], targets: Sequence[Variable]) -> list[Variable]:
    """Return the `known` variables that `targets` are computed from."""
    inputs = (variable for node in list_nodes(targets, known) for variable in node.inputs)
    return [variable for variable in dict.fromkeys([*targets, *inputs]) if variable in known]


class _Compiled(Op):
    """Calls a compiled part from the graph around it."""

    def __init__(self, function: Function, types: Sequence[Any]) -> None:
        self._function = function
        self._types = types

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [kind() for kind in self._types])

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        # A step of NumPy may have left a scalar, where compiled code wants an array.
        results = self._function(*map(np.asarray, inputs))
        for cell, result in zip(storage, results, strict=True):
            cell[0] = result


def _copy_wrapped_results(node: Apply) -> list[Variable] | None:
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


def _copy_result(value: Any, declared: np.dtype) -> Array:
    """Copy a result, which may be a view, or a work array that the next call fills again.

    A running count of booleans is declared as one too, and keeps the wider type that it has.
    """
    is_wider = isinstance(value, np.ndarray | np.generic) and value.dtype == np.int64
    return np.array(value, np.int64 if is_wider and declared.kind in "biu" else declared)
