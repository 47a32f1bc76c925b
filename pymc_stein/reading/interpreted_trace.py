"""Join a trace and its model, under one interpretation, into the sample to thin."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError
from pymc_stein.draws.sample import Sample, find_finite_rows, mark_empty_rows
from pymc_stein.draws.settings import HessianSource
from pymc_stein.model.density import OUTSIDE_SUPPORT, Density, describe_obstacle, evaluate
from pymc_stein.model.hessian import BoundedHessianDiagonals, HessianDiagonals
from pymc_stein.model.logp import LogpGraphs
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.reading.loader import (
    WITHOUT_MODEL,
    DrawLoader,
    Interpretation,
    list_interpretations,
)
from pymc_stein.traces.convergence import Convergence, measure_convergence
from pymc_stein.traces.trace import Trace

_TRIAL_DRAWS = 64  # enough to tell two densities apart, at a small part of the cost of all


class UnconstrainedDraws(NamedTuple):
    """A trace's free variables under one interpretation."""

    density: Density
    points: Array
    padding: Array
    """Whether each row is empty, as an interrupted run leaves them."""


@dataclass
class InterpretedTrace:
    """A trace's draws in a model's unconstrained space. Nothing is evaluated until it is needed."""

    loader: DrawLoader
    interpretation: Interpretation

    @cached_property
    def draws(self) -> UnconstrainedDraws:
        values = self.loader.load(self.interpretation)
        density, points = self.loader.unconstrain(self.interpretation, values)
        padding = mark_empty_rows(_flatten(values))
        return UnconstrainedDraws(density=density, points=points, padding=padding)

    @cached_property
    def convergence(self) -> Convergence:
        return measure_convergence(self.trace, _flatten(self.loader.load(self.interpretation)))

    @property
    def trace(self) -> Trace:
        return self.loader.trace

    @property
    def graphs(self) -> LogpGraphs:
        return self.draws.density.graphs

    @cached_property
    def fault(self) -> ModelMismatchError | None:
        """Why the model cannot be evaluated at the draws, if it cannot."""
        try:
            if self.graphs.has_discrete:  # only evaluating shows an index that is out of bounds
                _ = self.unfiltered
            if self.interpretation.differences and not np.isfinite(self.typical_logp):
                raise ValueError("most draws have no finite log density")
        except ModelMismatchError as error:
            return error
        except (*OUTSIDE_SUPPORT, TypeError) as error:
            if not self.interpretation.differences and not isinstance(error, IndexError):
                raise
            return ModelMismatchError(
                f"The model cannot be evaluated at the draws ({str(error).splitlines()[0]}). Set "
                f"the data that were sampled again with pm.set_data. {WITHOUT_MODEL}"
            )
        return None

    @cached_property
    def trial(self) -> tuple[Array, Array]:
        """Some rows, and the log density there."""
        rows = np.flatnonzero(np.isfinite(self.draws.points).all(axis=1))
        rows = rows[space_evenly(len(rows), _TRIAL_DRAWS, offset=0.5)]
        if self.graphs.function is None or not len(rows):
            return rows, np.zeros(len(rows))
        return rows, self.draws.density.call(self.graphs.function, self.draws.points[rows])[0]

    @property
    def typical_logp(self) -> float:
        logp = np.fmax(self.trial[1], -np.inf)  # NaN counts as impossible
        return float(np.median(logp)) if len(logp) else -np.inf

    @property
    def has_identities(self) -> bool:
        """Whether Stein's identities hold for the density, so that it can be put to the test."""
        if not self.graphs.has_gradient or not len(self.testable_rows):
            return False
        return not describe_obstacle(self.draws.density, self.unfiltered.take(self.testable_rows))

    @cached_property
    def testable_rows(self) -> Array:
        """Those after the warm-up that have a finite log density and score."""
        sample = self.unfiltered
        assert sample.logp is not None
        assert sample.scores is not None
        finite = np.isfinite(sample.logp + sample.scores.sum(axis=1))
        return np.flatnonzero(finite & ~self.trace.warmup)

    @cached_property
    def unfiltered(self) -> Sample:
        """All the draws, with NaN where the model cannot be evaluated."""
        density = self.draws.density
        graphs = self.graphs
        discrete = graphs.owners[graphs.dimension :]
        sample = Sample(
            points=self.draws.points,
            chain=self.trace.chain,
            unordered=np.array([graphs.members[owner].unordered for owner in discrete], bool),
            variables=graphs.owners,
            predict=density.predict,
            describe_obstacle=partial(describe_obstacle, density),
            name_coordinate=graphs.name_coordinate,
            name_chain=self.trace.name_chain,
        )
        usable = np.isfinite(self.draws.points).all(axis=1) & ~self.draws.padding
        distinct = sample.distinct[usable[sample.distinct]]
        logp, scores = evaluate(
            density, self.draws.points, distinct, self.loader.executor, self.loader.track
        )
        repeats = np.flatnonzero(sample.first != np.arange(len(sample)))
        for values in (logp, scores):
            if values is not None:
                values[repeats] = values[sample.first[repeats]]
        return replace(sample, logp=logp, scores=scores)

    def build_sample(self, hessian: HessianSource, bounded: bool = False) -> tuple[Sample, Array]:
        """Evaluate the model at the draws. Return the usable ones and their rows in the trace.

        With `bounded`, second derivatives get only a fraction of the gradients' cost.
        """
        sample = self.unfiltered
        density = self.draws.density
        rows = find_finite_rows(
            {"value": self.draws.points, "log density": sample.logp, "score": sample.scores},
            "Check that this is the model that was sampled.",
            self.draws.padding,
        )
        sample = sample.take(rows)
        if sample.scores is None:
            return sample, rows
        if bounded:
            return replace(sample, hessian_diag=BoundedHessianDiagonals(density, sample)), rows
        return replace(sample, hessian_diag=HessianDiagonals(density, sample.points, hessian)), rows


def interpret(loader: DrawLoader, with_stored_data: bool = True) -> list[InterpretedTrace]:
    """Return the interpretations: the least disputed first, and then the best fitting."""

    def rank(interpreted: InterpretedTrace) -> tuple[int, float]:
        misfit = np.inf if interpreted.fault else -interpreted.typical_logp
        return len(interpreted.interpretation.disputed), misfit

    found = [
        InterpretedTrace(loader=loader, interpretation=interpretation)
        for interpretation in list_interpretations(loader, with_stored_data)
    ]
    return sorted(found, key=rank) if len(found) > 1 else found


def read_unchecked(loader: DrawLoader) -> InterpretedTrace:
    """Read the trace with the model's own data."""
    interpreted = interpret(loader, with_stored_data=False)[0]
    if interpreted.fault is not None:
        raise interpreted.fault
    return interpreted


def _flatten(variables: dict[str, Array]) -> list[Array]:
    return [values.reshape(len(values), -1) for values in variables.values()]
