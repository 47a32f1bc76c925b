"""Compile PyTensor graphs and call them, safely from any thread."""

import os
import sys
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pymc.pytensorf import compile as compile_pymc
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_stein.core.types import Array

INTERPRETED = Mode(linker="py", optimizer="fast_compile")
"""For graphs that run once or twice, where compiling would cost more than it saves."""


class _Guard:
    """PyTensor's compiler has global state, and a compiled function has one set of buffers."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()


guard = _Guard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=guard.reset)  # its holder may not exist in the child


def interpret(inputs: Sequence[Variable], outputs: list[Variable]) -> Any:
    """Build a function that leaves the model's random state alone, unlike PyMC's compile."""
    return pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")


def lowered(outputs: list[Variable]) -> list[Variable]:
    """Turn the labelled operations of `pymc.dims` into plain ones, on a copy of the graph."""
    # Asking for this rewrite before it is registered would break a later `import pymc.dims`.
    if "pytensor.xtensor" not in sys.modules:
        return list(clone_replace(outputs))
    return list(rewrite_graph(clone_replace(outputs), include=("lower_xtensor",)))


class PointFunction:
    """A graph of (continuous, discrete, ...) vectors, compiled when first called."""

    def __init__(self, inputs: list[Any], outputs: list[Variable], compile_kwargs: dict) -> None:
        self.graph = (inputs, outputs, compile_kwargs)
        self._compiled: Any = None

    def __reduce__(self) -> tuple:
        return PointFunction, self.graph

    def __call__(self, *arguments: Array) -> list[Array]:
        """Evaluate each output at every row of the arguments."""
        inputs, outputs, compile_kwargs = self.graph
        typed = [
            np.array(argument, vector.dtype, order="C")
            for argument, vector in zip(arguments, inputs, strict=True)
        ]
        with guard.lock, np.errstate(all="ignore"):
            if self._compiled is None:
                # PyMC's compile makes invalid parameters give a log density of -inf.
                options = {"on_unused_input": "ignore", **compile_kwargs}
                self._compiled = compile_pymc(inputs, outputs, **options)
                self._compiled.trust_input = True
            results = list(map(self._compiled, *typed))
        return [np.array(values, float) for values in zip(*results, strict=True)]
