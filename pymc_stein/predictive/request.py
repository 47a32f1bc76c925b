"""Let PyMC decide what is drawn afresh and what comes from the trace.

Its rules differ between releases. So its own call is run, with a PyTensor backend that computes
nothing and only notes what it is given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from pymc_stein.internals.of_pytensor import Linker
from pymc_stein.numerics import Array
from pymc_stein.predictive.pymc_call import Arguments, call_pymc

_BLANK = np.empty(0, object)  # stands for an outcome; no variable of a trace has this type


@dataclass(frozen=True, kw_only=True)
class Request:
    """What PyMC would compute."""

    given: list[str]
    """The variables that are read from the trace."""
    draws: list[list[Array]]
    """Their values, at each draw that PyMC came to."""
    arrays: dict[str, Array]
    """The result, with blanks for what is to be simulated."""

    @property
    def names(self) -> list[str]:
        """The variables to simulate."""
        return [name for name, values in self.arrays.items() if values.dtype == _BLANK.dtype]


def ask_pymc(arguments: Arguments) -> Request:
    """Run PyMC's call, with its checks and warnings, and return what it asked for."""
    request, is_whole = _record_call(arguments)
    if is_whole:
        return request
    # PyMC swallows Ctrl-C, and stops early. Any other cause would stop it at the same draw again.
    if len(_record_call(arguments)[0].draws) != len(request.draws):
        raise KeyboardInterrupt
    raise RuntimeError(f"PyMC's call made {len(request.draws)} evaluations, and not one a draw")


def _record_call(arguments: Arguments) -> tuple[Request, bool]:
    """Also return whether PyMC evaluated its graph once for each draw."""
    notes = _Notes()
    mode = Mode(notes, optimizer=None)
    arrays = call_pymc(arguments, progressbar=False, compile_kwargs={"mode": mode})
    request = Request(given=notes.names, draws=notes.calls, arrays=arrays)
    counts = {prod(arrays[name].shape[:-1]) for name in request.names}
    return request, not notes.functions or counts == {len(request.draws)}


class _Notes(Linker):
    """Keeps the arguments of every call. PyTensor works on copies, which share these lists."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.functions: list[FunctionGraph] = []
        self.names: list[str] = []
        self.calls: list[list[Array]] = []

    def fgraph_convert(self, fgraph: FunctionGraph, **_: Any) -> Callable[..., list[Any]]:
        self.functions.append(fgraph)
        given = [
            i
            for i, variable in enumerate(fgraph.inputs)
            if not isinstance(variable, SharedVariable)
        ]
        self.names += [fgraph.inputs[i].name for i in given]
        updates = fgraph.update_mapping or {}
        outputs = range(len(fgraph.outputs))

        def note(*values: Any) -> list[Any]:
            self.calls.append([values[i] for i in given])
            return [values[updates[i]] if i in updates else _BLANK for i in outputs]

        return note

    def create_thunk_inputs(self, storage_map: dict[Variable, list[Any]]) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]

    def jit_compile(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        return fn
