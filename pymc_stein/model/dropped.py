"""Rebuild a free variable that a trace lacks, from a Deterministic that is linear in it.

A group effect is ``mu + sigma * offset``, or some such. The model's own graph says which.
"""

from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_stein.alerts import ModelMismatchError
from pymc_stein.core.types import Array
from pymc_stein.graphs.compiling import Data, NumpyFunction, guard
from pymc_stein.graphs.rewriting import rebuilt


class DroppedVariable:
    """A free variable, and the Deterministic that gives it away."""

    def __init__(self, model: pm.Model, name: str, deterministic: str) -> None:
        self._name = name
        self._free = model[name]
        self._effect = model[deterministic]
        variables = [*model.free_RVs, *model.deterministics]
        named = [variable for variable in variables if variable is not self._effect]
        read = set(ancestors([self._effect], blockers=named))
        self._others = [
            variable for variable in named if variable in read and variable is not self._free
        ]
        self.sources = [deterministic, *(variable.name for variable in self._others)]
        """The variables that the trace must have."""

    def rebuild(self, sources: list[Array], data: Data) -> Array:
        """Return the draws that give the stored Deterministic, if there are any."""
        stored, *others = sources

        def effect_at(values: Array) -> Array:
            typed = zip([values, *others], [self._free, *self._others], strict=True)
            arguments = [values.astype(variable.dtype) for values, variable in typed]
            (effect,) = self._function(*arguments, data=data)
            return effect

        at_zero = effect_at(np.zeros(stored.shape))
        with np.errstate(all="ignore"):
            slopes = effect_at(np.ones(stored.shape)) - at_zero
            values = (stored - at_zero) / slopes
            tolerance = np.finfo(np.result_type(stored, "float32")).eps ** 0.5
            is_off = abs(effect_at(values) - stored) > tolerance * (abs(stored) + abs(at_zero))
        if values.shape != stored.shape or is_off.any():
            raise ModelMismatchError(
                f"The posterior lacks the model's free variable {self._name!r}, which cannot be "
                f"rebuilt from {self.sources[0]!r}. Keep it: with Bambi, fit with "
                "omit_offsets=False."
            )
        return values

    @cached_property
    def _function(self) -> NumpyFunction:
        singles = {variable: variable.type() for variable in (self._free, *self._others)}
        stacks = {
            variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
            for variable in singles.values()
        }
        with guard.lock:
            (effect,) = rebuilt([self._effect], given=singles)
            return NumpyFunction(list(stacks.values()), [vectorize_graph(effect, stacks)])
