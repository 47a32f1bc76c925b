"""The PyTensor graphs of a model's log density and its derivatives."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.scalar.math import TriGamma
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.math import Dot
from pytensor.tensor.subtensor import IncSubtensor

from pymc_stein.alerts import Attempt
from pymc_stein.graphs.compiling import Data, NumpyFunction, PointFunction, guard, is_random
from pymc_stein.graphs.index_checks import add_index_checks, build_index_trials
from pymc_stein.graphs.rewriting import IN_NUMPY, lower_dims
from pymc_stein.internals.of_pymc import rewrite_pregrad
from pymc_stein.internals.of_pytensor import NO_DERIVATIVE, rewrite_like_nutpie
from pymc_stein.model.adapters import is_placeholder
from pymc_stein.model.data import get_observations
from pymc_stein.model.predictions import PredictionFunction, find_observed_parameters
from pymc_stein.model.variables import FreeVariables, Shapes, drop_dims
from pymc_stein.numerics import Array

_BATCHED_FROM = 16  # coordinates; with fewer, batching does not repay its longer compile

_SHIFT = 8  # from there on the trigamma's series is good to ten digits
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66)


class LogpGraphs:
    """Functions of a vector of the continuous values and, if there are any, one of the discrete.

    The gradient is built step for step as the sampler built its own, so that compiling it finds
    that work in PyTensor's cache.
    """

    def __init__(
        self,
        model: pm.Model,
        variables: FreeVariables,
        shapes: Shapes,
        compile_kwargs: dict,
        like_nutpie: bool = False,
    ) -> None:
        self.members = variables.members
        self.shapes = shapes
        self.compile_kwargs = compile_kwargs
        sizes = [int(np.prod(shape)) for shape in shapes]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        """For each coordinate, the position of its variable."""
        self.dimension = sum(
            size for size, member in zip(sizes, self.members, strict=True) if not member.discrete
        )
        dtypes = [member.value.dtype for member in self.members if not member.discrete]
        self.precision = max((float(np.finfo(dtype).eps) for dtype in dtypes), default=0.0)
        dtype = str(np.result_type("float32", *dtypes))
        self.inputs = [pt.vector(shape=(self.dimension,), dtype=dtype)]
        if len(dtypes) < len(self.members):
            self.inputs.append(pt.vector(shape=(sum(sizes) - self.dimension,), dtype="int64"))

        factors = [
            *(member.rv for member in self.members),
            *get_observations(model),
            *model.potentials,
        ]
        terms = model.logp(factors, sum=False)
        self.term_names = [factor.name for factor in factors]
        self.placeholders = [member.name for member in self.members if is_placeholder(member.rv)]
        """The variables whose log density says nothing of their prior."""
        parameters = find_observed_parameters(model, factors[: len(sizes)])
        observed = model.replace_rvs_by_values(parameters)
        totals = [drop_dims(term).sum() for term in terms]
        outputs, values = self._drop_dims([*totals, *map(drop_dims, observed)])
        self._terms = outputs[: len(terms)]
        self._observed_parameters = outputs[len(terms) :]
        self._pieces = self._slice_inputs(values)
        self._gradients: dict[TensorVariable, TensorVariable] = {}
        self.function: PointFunction | None = None
        """Gives logp, and the score if there is one. None if the density is random."""
        if is_random(self._terms):
            return
        rewrite = rewrite_like_nutpie if like_nutpie else rewrite_pregrad
        logp = rewrite(pt.sum(clone_replace(self._terms)))
        outputs = [logp]
        if self.dimension:
            continuous = values[: len(dtypes)]
            with suppress(*NO_DERIVATIVE):
                parts = pytensor.grad(logp, continuous, disconnected_inputs="ignore")
                self._gradients = dict(zip(continuous, parts, strict=True))
                outputs.append(_concatenate(parts))
        outputs = self._bind_inputs(outputs)
        if self.has_discrete:  # then any draw may put an index out of bounds
            outputs = add_index_checks(outputs)
        self.function = PointFunction(self.inputs, outputs, compile_kwargs, like_nutpie)

    def _drop_dims(
        self, terms: list[TensorVariable]
    ) -> tuple[list[TensorVariable], list[TensorVariable]]:
        """Rewrite a `pymc.dims` model without dims. Return its terms and value variables."""
        values = [member.value for member in self.members]
        tensors = [
            drop_dims(value).type() if hasattr(value.type, "dims") else value for value in values
        ]
        stand_ins = {
            value: value.type.filter_variable(tensor)
            for value, tensor in zip(values, tensors, strict=True)
            if tensor is not value
        }
        return lower_dims(clone_replace(terms, stand_ins, rebuild_strict=False)), tensors

    def _slice_inputs(self, values: list[TensorVariable]) -> dict[TensorVariable, TensorVariable]:
        pieces = {}
        for position, (member, value) in enumerate(zip(self.members, values, strict=True)):
            ends = np.searchsorted(self.owners, [position, position + 1])
            piece = self.inputs[member.discrete][slice(*(ends - self.dimension * member.discrete))]
            pieces[value] = piece.reshape(self.shapes[position]).astype(value.dtype)
        return pieces

    def _bind_inputs(self, outputs: list[TensorVariable]) -> list[TensorVariable]:
        return clone_replace(outputs, self._pieces, rebuild_strict=False)

    @property
    def single_precision(self) -> bool:
        return bool(self.precision > np.finfo(float).eps)

    @property
    def has_discrete(self) -> bool:
        return len(self.inputs) > 1

    @property
    def is_recorded_by_samplers(self) -> bool:
        """False if NUTS records its log density before other steps move some of the variables."""
        return self.function is not None and not self.has_discrete and not self.placeholders

    @property
    def has_gradient(self) -> bool:
        return bool(self._gradients)

    @cached_property
    def terms(self) -> PointFunction:
        """Gives each variable's and potential's part of logp, in the order of `term_names`."""
        return PointFunction(self.inputs, self._bind_inputs(self._terms), {"mode": IN_NUMPY})

    @cached_property
    def predictions(self) -> PredictionFunction:
        """Gives what the model predicts at some of its observations."""
        with guard.lock:
            return PredictionFunction(self.inputs, self._bind_inputs(self._observed_parameters))

    @cached_property
    def hessian_product(self) -> PointFunction | None:
        """The Hessian times a vector, or None if PyTensor cannot differentiate twice.

        Where it can, this takes a matrix of vectors, which then share one forward pass.
        """
        vector = self.inputs[0].type()
        vectors = pt.matrix(shape=(None, self.dimension), dtype=vector.dtype)
        with (
            Attempt("Differentiating twice", expected=NO_DERIVATIVE) as differentiating,
            guard.lock,
        ):
            pieces = [self._pieces[value] for value in self._gradients]
            steps = clone_replace(pieces, {self.inputs[0]: vector})
            pairs = zip(self._gradients.values(), steps, strict=True)
            slope = pt.sum([(gradient * step).sum() for gradient, step in pairs])
            parts = pytensor.grad(slope, list(self._gradients), disconnected_inputs="ignore")
            (product,) = self._bind_inputs([_concatenate(parts)])
            products = vectorize_graph(product, {vector: vectors})
        if differentiating.error is not None:
            return None
        repays_batching = self.dimension >= _BATCHED_FROM and products.ndim == 2
        if repays_batching and not _loops_over(products, vectors):
            vector = vectors
            product = products
        outputs = [_expand_trigamma(product)]
        return PointFunction([*self.inputs, vector], outputs, self.compile_kwargs)

    def try_indices(self, points: Array, data: Data) -> None:
        """Raise IndexError if the data make `function` read out of bounds, and it would not."""
        rows = np.flatnonzero(np.isfinite(points.sum(axis=1)))
        if len(rows) and (trial := self._index_trial) is not None:
            trial(points[rows[0]].astype(self.inputs[0].dtype), data=data)

    @cached_property
    def _index_trial(self) -> NumpyFunction | None:
        if self.function is None or self.has_discrete:
            return None
        with guard.lock:
            trials = build_index_trials(self._bind_inputs(self._terms))
            return NumpyFunction(self.inputs, trials) if trials else None

    def split(self, points: Array) -> list[Array]:
        """Return the columns for each of the inputs."""
        return [points[:, : self.dimension], points[:, self.dimension :]][: len(self.inputs)]

    def name_coordinate(self, coordinate: int) -> str:
        """Name a coordinate after its value variable, such as ``sigma_log__[2]``."""
        owner = self.owners[coordinate]
        start = np.searchsorted(self.owners, owner)
        position = np.unravel_index(coordinate - start, self.shapes[owner])
        suffix = f"[{', '.join(map(str, position))}]" if position else ""
        return f"{self.members[owner].value.name}{suffix}"


def _concatenate(parts: list[TensorVariable]) -> TensorVariable:
    return pt.concatenate([part.ravel() for part in parts])


def _loops_over(output: TensorVariable, batch: TensorVariable) -> bool:
    """Whether some operation has no batched form; a loop over it compiles slowly for no gain."""
    return any(
        isinstance(op := variable.owner.op, Blockwise)
        and not isinstance(op.core_op, Dot | Alloc | IncSubtensor)
        and batch in ancestors([variable])
        for variable in ancestors([output])
        if variable.owner
    )


def trigamma(x: TensorVariable) -> TensorVariable:
    """Step a positive `x` up by the recurrence, then sum the asymptotic series."""
    inverse = 1 / (x + _SHIFT)
    series = 0.0
    for number in reversed(_BERNOULLI):
        series = (series + number) * inverse**2
    return sum(1 / (x + k) ** 2 for k in range(_SHIFT)) + inverse * (1 + inverse / 2 + series)


def _expand_trigamma(output: TensorVariable) -> TensorVariable:
    """Return a copy with each in arithmetic, as numba would call Python and cache nothing."""
    graph = FunctionGraph(outputs=clone_replace([output]), clone=False)
    for node in graph.toposort():
        if isinstance(getattr(node.op, "scalar_op", None), TriGamma):
            (old,) = node.outputs
            graph.replace(old, trigamma(node.inputs[0]).astype(old.dtype))
    return graph.outputs[0]
