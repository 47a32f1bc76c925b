"""Run a part of the model's graph: in NumPy if that is quick, and otherwise compiled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.traversal import io_toposort

from pymc_stein.core.types import Array
from pymc_stein.display.progress import long_step
from pymc_stein.model.bounds import IndexCheck, index_trials
from pymc_stein.model.compiling import guard, is_random, safe_to_keep
from pymc_stein.model.numpy_graphs import INTERPRETED, suits_numpy


class Function:
    """A few hundred calls seldom repay compiling, unless NumPy would loop in Python."""

    def __init__(self, inputs: Sequence[Any], outputs: list[Any], options: dict[str, Any]) -> None:
        options = {"on_unused_input": "ignore", "allow_input_downcast": True} | options
        is_compiled = options.get("mode") is not None or not suits_numpy(outputs)
        trials = index_trials(outputs) if is_compiled else []
        if not is_compiled or is_random(trials):  # random indices cannot be tried beforehand
            options["mode"], trials = INTERPRETED, []
        with guard.lock, long_step("Compiling the model"):
            self._check, self._passed = IndexCheck(inputs, trials), set[int]()
            self._function = compile_pymc(list(inputs), outputs, **options)

    @staticmethod
    def generator(name: str | None = None) -> Any:
        """Return a new source of random numbers for a graph."""
        return pytensor.shared(np.random.default_rng(), name=name, borrow=True)

    def __call__(self, *arguments: Array) -> list[Array]:
        self._check(arguments, {}, self._passed)
        with np.errstate(all="ignore"):  # a switch evaluates both of its sides
            return safe_to_keep(self._function(*arguments))


def inlined(node: Any) -> list[Any]:
    """Return the outputs of an `OpFromGraph`, computed by its inner graph."""
    op = node.op
    new = dict(zip(op.inner_inputs, node.inputs, strict=True))
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 freezes inner graphs
        return list(op.fgraph.bind(new))
    for inner in io_toposort(op.inner_inputs, op.inner_outputs):
        copy = inner.clone_with_new_inputs([new.get(x, x) for x in inner.inputs])
        new |= zip(inner.outputs, copy.outputs, strict=True)
    return [new.get(x, x) for x in op.inner_outputs]
