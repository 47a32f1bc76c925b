"""Join a trace and its model into the sample that the core works on."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.finite import empty_rows, finite_rows
from pymc_stein.core.sample import Sample
from pymc_stein.core.settings import HessianSource
from pymc_stein.core.types import Array, Track
from pymc_stein.joining.as_sampled import Reports, reading_as_sampled
from pymc_stein.joining.consistency import logp_gap, recorded_logp
from pymc_stein.joining.convergence import Convergence, measure_convergence
from pymc_stein.joining.reading import WITHOUT_MODEL, Reader
from pymc_stein.model.bounded_hessian import BoundedHessianDiagonals
from pymc_stein.model.density import Density
from pymc_stein.model.evaluation import evaluate
from pymc_stein.model.hessian import HessianDiagonals
from pymc_stein.model.walls import find_wall
from pymc_stein.model.workers import Executor
from pymc_stein.traces.trace import Trace


@dataclass(frozen=True)
class TraceWithModel:
    """A trace's draws in the unconstrained space of the model as it was sampled."""

    trace: Trace
    density: Density
    points: Array
    padding: Array
    """Whether each row is empty, as an interrupted run leaves them."""
    reports: Reports | None
    convergence: Convergence | None

    @classmethod
    def read(
        cls,
        trace: Trace,
        given_model: Any,
        compile_kwargs: dict | None,
        reports: Reports | None,
        with_convergence: bool = False,
    ) -> "TraceWithModel":
        """Load the free variables and transform them."""
        reader = Reader(trace, given_model, compile_kwargs)
        reading = reading_as_sampled(reader, reports)
        draws = reader.draws(reading)
        tables = [values.reshape(len(trace), -1) for values in draws.values()]
        padding = empty_rows(tables)
        convergence = measure_convergence(trace, tables) if with_convergence else None
        return cls(trace, *reader.unconstrain(reading, draws), padding, reports, convergence)

    def require_gradient(self, subject: str, remedy: str) -> None:
        """Refuse a model that has no gradient."""
        if not self.density.graphs.has_gradient:
            raise ValueError(f"{subject} needs a gradient, and the model has none. {remedy}")

    def require_continuous(self, subject: str, remedy: str) -> None:
        """Refuse a model that has discrete variables."""
        if discrete := [repr(m.name) for m in self.density.graphs.members if m.discrete]:
            raise ValueError(f"{subject} cannot handle discrete {listing(discrete)}. {remedy}")

    def sample(
        self, hessian: HessianSource, executor: Executor | None, track: Track, bounded: bool = False
    ) -> tuple[Sample, Array]:
        """Evaluate the model at the draws. Return the usable ones and their rows in the trace.

        With `bounded`, second derivatives get only a share of the gradients' cost.
        """
        density, graphs = self.density, self.density.graphs
        discrete = graphs.owners[graphs.dimension :]
        sample = Sample(
            self.points,
            self.trace.chain,
            unordered=np.array([graphs.members[owner].unordered for owner in discrete], bool),
            variables=graphs.owners,
            predict=density.predict,
            find_wall=partial(find_wall, density),
            name_coordinate=graphs.name_coordinate,
            name_chain=self.trace.chain_label,
        )
        usable = np.isfinite(self.points).all(axis=1) & ~self.padding
        distinct = sample.distinct[usable[sample.distinct]]
        logp, scores = evaluate(density, self.points, distinct, executor, track)
        repeats = np.flatnonzero(sample.first != np.arange(len(sample)))
        for values in (logp, scores):
            if values is not None:
                values[repeats] = values[sample.first[repeats]]
        if logp is not None:
            self._check_density(logp)

        rows = finite_rows(
            {"value": self.points, "log density": logp, "score": scores},
            "Check that this is the model that was sampled.",
            self.padding,
        )
        sample = replace(sample, logp=logp, scores=scores).take(rows)
        if scores is None:
            return sample, rows
        if bounded:
            return replace(sample, hessian_diag=BoundedHessianDiagonals(density, sample)), rows
        return replace(sample, hessian_diag=HessianDiagonals(density, sample.points, hessian)), rows

    def _check_density(self, logp: Array) -> None:
        graphs = self.density.graphs
        if self.reports is None or not graphs.is_recorded_by_samplers:
            return
        recorded = recorded_logp(self.trace)
        if recorded is not None and (gap := logp_gap(logp, recorded, graphs.precision)):
            self.reports.mismatch(
                "This is not the model that was sampled, or the draws were edited: its log "
                f"density differs from the one the sampler recorded, by about {gap:.2g} from draw "
                "to draw. Were priors or data changed, or variables dropped? Pass the model as it "
                f"was (with Bambi, the bambi.Model itself). {WITHOUT_MODEL}"
            )
