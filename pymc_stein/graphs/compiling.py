"""Compile PyTensor graphs and call them, safely from any thread."""

import os
import pickle
import threading
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from hashlib import sha256
from types import SimpleNamespace
from typing import Any
from uuid import uuid4

import cloudpickle
import numpy as np
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_stein.graphs.rewriting import IN_NUMPY
from pymc_stein.internals.of_pymc import compile as compile_pymc
from pymc_stein.internals.of_pytensor import call_like_nutpie
from pymc_stein.numerics import Array
from pymc_stein.progress import announce_if_slow

Data = Mapping[SharedVariable, Array]
"""Values to use in place of those that some of a model's shared variables hold."""


# PyTensor's compiler has global state, and a compiled function has one set of buffers.
guard = SimpleNamespace(lock=threading.RLock())
if hasattr(os, "register_at_fork"):  # the lock's holder may not exist in the child
    os.register_at_fork(after_in_child=lambda: setattr(guard, "lock", threading.RLock()))


def find_shared_data(outputs: Iterable[Variable]) -> list[SharedVariable]:
    """Return the shared data that a graph reads."""
    return [
        leaf
        for leaf in graph_inputs(list(outputs))
        if isinstance(leaf, SharedVariable) and not is_generator(leaf)
    ]


def is_generator(variable: Variable) -> bool:
    """Whether a variable is a source of random numbers."""
    return isinstance(variable.type, RandomType)


def is_shared_generator(variable: Variable) -> bool:
    """Whether it is one that holds its own state, unlike the state that a node passes on."""
    return isinstance(variable, SharedVariable) and is_generator(variable)


def find_generators(outputs: Iterable[Variable]) -> list[SharedVariable]:
    """Return the generators that a graph draws from. PyMC's search misses `pymc.dims`' own."""
    return list(filter(is_shared_generator, graph_inputs(list(outputs))))


def is_random(outputs: Iterable[Variable]) -> bool:
    """Whether a graph draws random numbers."""
    return any(map(is_generator, graph_inputs(list(outputs))))


def _copy_scalars(results: list[Any]) -> list[Any]:
    """Copy single numbers, whose storage PyTensor's `vm` linker fills again at the next call."""
    return [
        result.copy() if isinstance(result, np.ndarray) and result.size == 1 else result
        for result in results
    ]


class _Detached:
    """A graph with shared variables of its own, which can hold other data than the model's."""

    def __init__(self, outputs: list[Variable]) -> None:
        self.twins = {
            leaf: type(leaf)(type=leaf.type, value=leaf.get_value(borrow=True), strict=False)
            for leaf in find_shared_data(outputs)
        }
        self.outputs = clone_replace(outputs, self.twins)

    def load(self, data: Data) -> None:
        for leaf, twin in self.twins.items():
            twin.set_value(data[leaf] if leaf in data else leaf.get_value(borrow=True), borrow=True)


class NumpyFunction:
    """A function that leaves the model's random state alone, unlike one from PyMC's compile."""

    def __init__(self, inputs: Sequence[Variable], outputs: list[Variable]) -> None:
        self._graph = _Detached(outputs)
        self._function = pytensor.function(
            inputs, self._graph.outputs, mode=IN_NUMPY, on_unused_input="ignore"
        )

    def __call__(self, *arguments: Array, data: Data) -> list[Array]:
        with guard.lock, np.errstate(all="ignore"):
            self._graph.load(data)
            return self._function(*arguments)


class PointFunction:
    """A graph of (continuous, discrete, ...) vectors, compiled when first called."""

    def __init__(
        self,
        inputs: list[Variable],
        outputs: list[Variable],
        compile_kwargs: dict,
        like_nutpie: bool = False,
    ) -> None:
        self.inputs = inputs
        self._graph = _Detached(outputs)
        self._compile_kwargs = compile_kwargs
        self._like_nutpie = like_nutpie
        self._compiled: Any = None
        self._identity = uuid4().bytes

    def fingerprint(self, data: Data) -> bytes:
        """Return what tells this function, with `data` in place, from any other."""
        with guard.lock:
            self._graph.load(data)
            values = [twin.get_value(borrow=True) for twin in self._graph.twins.values()]
            return sha256(self._identity + pickle.dumps(values)).digest()

    def serialize(self, data: Data) -> bytes:
        """Return a copy of this function that is not compiled, with `data` in place."""
        with guard.lock:
            self._graph.load(data)
            outputs = self._graph.outputs
            copy = PointFunction(self.inputs, outputs, self._compile_kwargs, self._like_nutpie)
            return cloudpickle.dumps(partial(copy, data={}))

    def __call__(self, *arguments: Array, data: Data) -> list[Array]:
        """Evaluate each output at every row of the arguments."""
        typed = [
            np.array(argument, vector.dtype, order="C")
            for argument, vector in zip(arguments, self.inputs, strict=True)
        ]
        with guard.lock, np.errstate(all="ignore"):
            self._graph.load(data)
            if self._compiled is not None:
                return self._map(typed)
            with announce_if_slow("Compiling the model's derivatives"):
                # PyMC's compile makes invalid parameters give a log density of -inf.
                options = {"on_unused_input": "ignore", **self._compile_kwargs}
                self._compiled = compile_pymc(self.inputs, self._graph.outputs, **options)
                self._compiled.trust_input = True
                return self._map(typed)  # numba compiles only now

    def _map(self, arguments: list[Array]) -> list[Array]:
        function = self._compiled
        if self._like_nutpie:
            function = call_like_nutpie(function, [argument[0] for argument in arguments])
        rows = map(_copy_scalars, map(function, *arguments))
        return [np.array(values, float) for values in zip(*rows, strict=True)]
