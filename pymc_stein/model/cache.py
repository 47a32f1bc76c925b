"""Keep what has been built and compiled for a model for as long as the model lives."""

import pickle
from collections.abc import Sequence
from hashlib import sha256
from weakref import WeakKeyDictionary

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_stein.graphs.compiling import Data, find_shared_data, guard
from pymc_stein.internals.of_pymc import freeze_dims_and_data
from pymc_stein.model.data import ModelData, get_observations
from pymc_stein.model.logp import LogpGraphs
from pymc_stein.model.variables import FreeVariables, Shapes

_cache: "WeakKeyDictionary[pm.Model, CompiledModel]" = WeakKeyDictionary()


class CompiledModel:
    """The functions of one model. They read its data when called, so `pm.set_data` keeps them."""

    def __init__(self, model: pm.Model, free: Sequence[TensorVariable]) -> None:
        self.structure = _fingerprint(model, free)
        self.variables = FreeVariables(model, free)
        self.data = ModelData(model, free)
        self._graphs: dict[tuple, LogpGraphs] = {}
        self._frozen: dict[bytes, pm.Model] = {}

    @staticmethod
    def fetch(model: pm.Model, free: Sequence[TensorVariable]) -> "CompiledModel":
        """Reuse earlier work, unless the variables that count have changed since."""
        with guard.lock:
            if model not in _cache or _cache[model].structure != _fingerprint(model, free):
                _cache[model] = CompiledModel(model, free)
            return _cache[model]

    def freeze(self, model: pm.Model) -> tuple["CompiledModel", pm.Model]:
        """Return a copy of the model whose data are constants. It is kept until those change."""
        with guard.lock:
            observed = get_observations(model).values()
            leaves = find_shared_data([*model.named_vars.values(), *observed])
            values = [leaf.get_value(borrow=True) for leaf in leaves]
            digest = sha256(pickle.dumps(values)).digest()
            if digest not in self._frozen:
                self._frozen = {digest: freeze_dims_and_data(model)}
            copy = self._frozen[digest]
            names = {member.name for member in self.variables.members}
            return CompiledModel.fetch(copy, [rv for rv in copy.free_RVs if rv.name in names]), copy

    def build_graphs(
        self, model: pm.Model, shapes: Shapes, data: Data, compile_kwargs: dict, like_nutpie: bool
    ) -> LogpGraphs:
        """Return the graphs for unconstrained variables of the given shapes."""
        replaced = self.data.name_replaced(data)
        key = shapes, replaced, repr(sorted(compile_kwargs.items())), like_nutpie
        with guard.lock:
            if key not in self._graphs:
                model = self.data.substitute(model, replaced) if replaced else model
                self._graphs[key] = LogpGraphs(
                    model, self.variables, shapes, compile_kwargs, like_nutpie
                )
            return self._graphs[key]


def _fingerprint(model: pm.Model, free: Sequence[TensorVariable]) -> list:
    rvs = [*free, *get_observations(model)]
    parts = [(rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv]) for rv in rvs]
    return [list(map(id, group)) for group in [*parts, model.potentials]]
