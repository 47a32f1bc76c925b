"""The draws to thin, and what is known of where they came from."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.types import Array
from pymc_stein.loading.evidence import is_from_exact_sampler
from pymc_stein.traces.convergence import Convergence
from pymc_stein.traces.trace import Trace

if TYPE_CHECKING:
    from pymc_stein.model.bounded_hessian import BoundedHessianDiagonals
    from pymc_stein.model.hessian import HessianDiagonals
    from pymc_stein.model.logp import LogpGraphs


class Source(NamedTuple):
    """The usable draws, and what is known of where they came from."""

    sample: Sample
    rows: Array
    """Theirs in the trace."""
    convergence: Convergence
    evidence: str = "none"
    graphs: LogpGraphs | None = None
    hessian: HessianDiagonals | BoundedHessianDiagonals | None = None
    weights: Array | None = None
    """The user's own, for each row of the trace."""
    weightless: int = 0
    """How many usable draws were left out for having no weight."""

    def weighted_by(self, weights: Array) -> Source:
        """Attach the user's weights, and leave out the draws that have none."""
        sample, kept = self.sample.weighted_by(weights, self.rows)
        dropped = len(self.rows) - len(kept)
        return self._replace(
            sample=sample, rows=self.rows[kept], weights=weights, weightless=dropped
        )

    def is_moved_off_its_model(self, trace: Trace) -> bool:
        """Whether the draws were the model's unweighted, so that correcting would undo that."""
        is_shown = self.evidence in ("log density", "converged run")
        is_weighted = self.sample.weights is not None or self.weightless > 0
        return is_shown and is_weighted and is_from_exact_sampler(trace)
