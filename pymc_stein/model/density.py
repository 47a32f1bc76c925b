"""A model's log density and score as functions of one flat unconstrained vector."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.random.type import RandomType

from pymc_stein.core.types import Array
from pymc_stein.model.compiling import INTERPRETED, PointFunction, guard, lowered
from pymc_stein.model.trigamma import without_trigamma
from pymc_stein.model.variables import FreeVariables, observations

Shapes = tuple[tuple[int, ...], ...]

OUTSIDE_SUPPORT = (ValueError, ArithmeticError, AssertionError, IndexError, RuntimeError)
"""What a model may raise at a point where it is not defined."""

_cache: "WeakKeyDictionary[pm.Model, CompiledModel]" = WeakKeyDictionary()


class CompiledModel:
    """What has been compiled for one model. `pm.Data` stays live inside the functions."""

    def __init__(self, model: pm.Model) -> None:
        self.structure = _structure(model)
        self.variables = FreeVariables(model)
        self._densities: dict[tuple, Density] = {}

    @staticmethod
    def of(model: pm.Model) -> "CompiledModel":
        """Reuse earlier work, unless variables have been added or replaced since."""
        with guard.lock:
            if model not in _cache or _cache[model].structure != _structure(model):
                _cache[model] = CompiledModel(model)
            return _cache[model]

    def density(self, model: pm.Model, shapes: Shapes, compile_kwargs: dict) -> "Density":
        """Return the density for unconstrained variables of the given shapes."""
        key = shapes, repr(sorted(compile_kwargs.items()))
        with guard.lock:
            if key not in self._densities:
                self._densities[key] = Density(model, self.variables, shapes, compile_kwargs)
            return self._densities[key]


def _structure(model: pm.Model) -> list:
    rvs = [*model.free_RVs, *observations(model)]
    parts = [(rv, model.rvs_to_values[rv], model.rvs_to_transforms[rv]) for rv in rvs]
    return [list(map(id, group)) for group in [*parts, model.potentials]]


class Density:
    """The log density with its Jacobian. A point is the continuous values, then the discrete."""

    def __init__(
        self, model: pm.Model, variables: FreeVariables, shapes: Shapes, compile_kwargs: dict
    ) -> None:
        self.members, self.shapes, self.compile_kwargs = variables.members, shapes, compile_kwargs
        sizes = [int(np.prod(shape)) for shape in shapes]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        """For each coordinate, the position of its variable."""
        self.dimension = sum(not self.members[owner].discrete for owner in self.owners)
        dtypes = [member.value.dtype for member in self.members if not member.discrete]
        self.precision = max((float(np.finfo(dtype).eps) for dtype in dtypes), default=0.0)
        self.inputs = [
            pt.vector(shape=(self.dimension,), dtype=str(np.result_type("float32", *dtypes))),
            pt.vector(shape=(len(self.owners) - self.dimension,), dtype="int64"),
        ]
        factors = [*model.free_RVs, *observations(model), *model.potentials]
        self.term_names = [factor.name for factor in factors]
        self._terms = self._of_flat_inputs(model.logp(factors, sum=False))
        self._score: Any = None
        self.function: PointFunction | None = None
        """Gives logp, and the score if there is one. None if the density is random."""
        if any(isinstance(leaf.type, RandomType) for leaf in graph_inputs(self._terms)):
            return
        logp = rewrite_pregrad(pt.add(*clone_replace(self._terms), 0))
        outputs = [logp]
        if self.dimension:
            try:
                self._score = pytensor.grad(logp, self.inputs[0], disconnected_inputs="ignore")
                outputs.append(self._score)
            except (NotImplementedError, NullTypeGradError, MethodNotDefined):
                pass
        self.function = PointFunction(self.inputs, outputs, compile_kwargs)

    def _of_flat_inputs(self, terms: list) -> list:
        pieces = {}
        for position, (member, shape) in enumerate(zip(self.members, self.shapes, strict=True)):
            start, stop = np.searchsorted(self.owners, [position, position + 1]).tolist()
            offset = self.dimension * member.discrete
            flat = self.inputs[member.discrete]
            piece = flat[start - offset : stop - offset] if shape else flat[start - offset]
            piece = piece.reshape(shape) if len(shape) > 1 else piece
            pieces[member.value] = member.value.type.filter_variable(
                piece.astype(member.value.dtype)
            )
        sums = [pt.as_tensor(term, allow_xtensor_conversion=True).sum() for term in terms]
        return lowered(clone_replace(sums, pieces, rebuild_strict=False))

    @property
    def has_gradient(self) -> bool:
        return self._score is not None

    @cached_property
    def hessian_product(self) -> PointFunction | None:
        """The Hessian times a vector, or None if PyTensor cannot differentiate twice."""
        continuous = self.inputs[0]
        vector = continuous.type()
        try:
            with guard.lock:
                slope = (self._score * vector).sum()
                product = pytensor.grad(slope, continuous, disconnected_inputs="ignore")
        except Exception:  # an Op without a second derivative may fail with any error
            return None
        return PointFunction(
            [*self.inputs, vector], [without_trigamma(product)], self.compile_kwargs
        )

    def split(self, points: Array) -> tuple[Array, Array]:
        """Return the continuous and the discrete columns."""
        return points[:, : self.dimension], points[:, self.dimension :]

    def explore(self, points: Array) -> tuple[Array, Array]:
        """Return logp and scores at points that may lie where the model raises; NaN there."""
        assert self.function is not None
        try:
            logp, scores = self.function(*self.split(points))
        except OUTSIDE_SUPPORT:
            if len(points) == 1:
                return np.full(1, np.nan), np.full((1, self.dimension), np.nan)
            parts = zip(*map(self.explore, points[:, None]), strict=True)
            logp, scores = map(np.concatenate, parts)
        return logp, scores

    @cached_property
    def terms(self) -> PointFunction:
        """Gives each variable's and potential's part of logp, in the order of `term_names`."""
        return PointFunction(self.inputs, self._terms, {"mode": INTERPRETED})

    def name_coordinate(self, coordinate: int) -> str:
        """Name a coordinate after its value variable, such as ``sigma_log__[2]``."""
        owner = self.owners[coordinate]
        position = np.unravel_index(
            coordinate - np.searchsorted(self.owners, owner), self.shapes[owner]
        )
        suffix = f"[{', '.join(map(str, position))}]" if position else ""
        return f"{self.members[owner].value.name}{suffix}"
