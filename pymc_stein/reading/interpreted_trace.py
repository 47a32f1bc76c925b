"""Join a trace and its model, under one interpretation, into the sample to thin."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError
from pymc_stein.draws.sample import Sample, find_finite_rows, mark_empty_rows
from pymc_stein.draws.settings import HessianSource
from pymc_stein.graphs.workers import Executor
from pymc_stein.model.density import OUTSIDE_SUPPORT, Density, describe_obstacle, evaluate
from pymc_stein.model.hessian import BoundedHessianDiagonals, HessianDiagonals
from pymc_stein.model.logp import LogpGraphs
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.numerics.runtime import untracked
from pymc_stein.reading import evidence
from pymc_stein.reading.loader import (
    WITHOUT_MODEL,
    DrawLoader,
    Interpretation,
    list_interpretations,
)
from pymc_stein.traces.convergence import Convergence, measure_convergence
from pymc_stein.traces.trace import Trace
from pymc_stein.weighing.other_target import measure_excess

_TRIAL_DRAWS = 64  # enough to tell two densities apart, at a small part of the cost of all
_MOST_IMPOSSIBLE = 0.01  # of an exact sampler's draws; rounding may put a few outside the support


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
    executor: Executor | None = None
    track: Track = untracked

    @classmethod
    def list_all(
        cls,
        loader: DrawLoader,
        check: bool = True,
        executor: Executor | None = None,
        track: Track = untracked,
    ) -> list["InterpretedTrace"]:
        """Return the interpretations: the least disputed first, and then the best fitting.

        Without `check`, they all have the model's own data.
        """
        found = [
            cls(loader=loader, interpretation=interpretation, executor=executor, track=track)
            for interpretation in list_interpretations(loader, check)
        ]
        return sorted(found, key=cls._doubt) if len(found) > 1 else found

    @classmethod
    def read_unchecked(
        cls, loader: DrawLoader, executor: Executor | None = None, track: Track = untracked
    ) -> "InterpretedTrace":
        """Read the trace with the model's own data, unchecked."""
        interpreted = cls.list_all(loader, check=False, executor=executor, track=track)[0]
        if interpreted.fault is not None:
            raise interpreted.fault
        return interpreted

    def _doubt(self) -> tuple[int, float]:
        misfit = np.inf if self.fault else -self._typical_logp()
        return len(self.interpretation.disputed), misfit

    @cached_property
    def draws(self) -> UnconstrainedDraws:
        values = self.loader.draws(self.interpretation)
        density, points = self.loader.unconstrain(self.interpretation, values)
        return UnconstrainedDraws(
            density=density, points=points, padding=mark_empty_rows(_flatten(values))
        )

    @cached_property
    def convergence(self) -> Convergence:
        return measure_convergence(self.trace, _flatten(self.loader.draws(self.interpretation)))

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
                _ = self._unfiltered
            if self.interpretation.differences and not np.isfinite(self._typical_logp()):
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
    def _trial(self) -> tuple[Array, Array]:
        """Some rows, and the log density there."""
        rows = np.flatnonzero(np.isfinite(self.draws.points).all(axis=1))
        rows = rows[space_evenly(len(rows), _TRIAL_DRAWS, offset=0.5)]
        if self.graphs.function is None or not len(rows):
            return rows, np.zeros(len(rows))
        return rows, self.draws.density.call(self.graphs.function, self.draws.points[rows])[0]

    def _typical_logp(self) -> float:
        logp = np.fmax(self._trial[1], -np.inf)  # NaN counts as impossible
        return float(np.median(logp)) if len(logp) else -np.inf

    def measure_logp_gap(self, recorded: Array) -> float:
        """Return how far the log density is from the sampler's; 0 if they agree."""
        rows, logp = self._trial
        return evidence.measure_logp_gap(logp, recorded[rows], self.graphs.precision)

    def fits_only_some_chains(self, recorded: Array) -> bool:
        """Whether the log density is the sampler's in some chains, and not in others."""
        logp = self._unfiltered.logp
        return logp is not None and evidence.fits_only_some_chains(
            logp, recorded, self.trace.chain, self.graphs.precision
        )

    def may_be_compound(self, recorded: Array) -> bool:
        """Whether a later step may have moved some variables after `recorded` was taken."""
        logp = self._unfiltered.logp if len(self.graphs.members) > 1 else None
        return logp is not None and evidence.is_of_other_draws(logp, recorded)

    @property
    def has_identities(self) -> bool:
        """Whether Stein's identities hold for the density, so that it can be put to the test."""
        if not self.graphs.has_gradient or not len(self._after_warmup):
            return False
        return not describe_obstacle(self.draws.density, self._unfiltered.take(self._after_warmup))

    @cached_property
    def _after_warmup(self) -> Array:
        sample = self._unfiltered
        assert sample.logp is not None
        assert sample.scores is not None
        finite = np.isfinite(sample.logp + sample.scores.sum(axis=1))
        return np.flatnonzero(finite & ~self.trace.warmup)

    def measure_excess(self) -> tuple[float, float]:
        """See `other_target.excess_correction`; infinite if the test cannot be made."""
        offered = np.count_nonzero(~self.draws.padding & ~self.trace.warmup)
        least_usable = (1 - _MOST_IMPOSSIBLE) * offered
        if not self.graphs.has_gradient or len(self._after_warmup) < least_usable:
            return np.inf, np.inf
        return measure_excess(self._unfiltered.take(self._after_warmup))

    @cached_property
    def _unfiltered(self) -> Sample:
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
            name_chain=self.trace.chain_label,
        )
        usable = np.isfinite(self.draws.points).all(axis=1) & ~self.draws.padding
        distinct = sample.distinct[usable[sample.distinct]]
        logp, scores = evaluate(density, self.draws.points, distinct, self.executor, self.track)
        repeats = np.flatnonzero(sample.first != np.arange(len(sample)))
        for values in (logp, scores):
            if values is not None:
                values[repeats] = values[sample.first[repeats]]
        return replace(sample, logp=logp, scores=scores)

    def sample(self, hessian: HessianSource, bounded: bool = False) -> tuple[Sample, Array]:
        """Evaluate the model at the draws. Return the usable ones and their rows in the trace.

        With `bounded`, second derivatives get only a fraction of the gradients' cost.
        """
        sample = self._unfiltered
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


def _flatten(variables: dict[str, Array]) -> list[Array]:
    return [values.reshape(len(values), -1) for values in variables.values()]
