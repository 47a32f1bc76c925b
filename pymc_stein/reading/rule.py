"""Draws are corrected only toward a model that is shown to be theirs."""

from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError, listing
from pymc_stein.reading import witnesses
from pymc_stein.reading.evaluated import TraceWithModel
from pymc_stein.reading.reader import WITHOUT_MODEL

# In sd. A slow chain's error could hide more, so data known to differ get no more than this.
_MOST_DISPUTED_CHANGE = 0.08


class Verdict(NamedTuple):
    """How to read a trace, and on what evidence."""

    joined: TraceWithModel | None
    """The best reading; None if the model cannot be evaluated at the draws."""
    witness: str
    doubt: str = ""
    """Why the draws must not be corrected, if they must not."""


def judge(candidates: list[TraceWithModel], use_convergence: bool = True) -> Verdict:
    """Apply the rule. The candidates are those of `TraceWithModel.candidates`."""
    trace, differences = candidates[0].trace, listing(candidates[0].reading.differences)
    disagreement = f"the model differs from the trace in {differences}"
    usable = [joined for joined in candidates if joined.fault is None]
    recorded = witnesses.recorded_logp(trace)
    if not usable:
        assert candidates[-1].fault is not None
        # Unless changed data explain it, this is an incomplete trace or another model altogether.
        if recorded is not None or not differences or "observed_data" not in trace.groups:
            raise candidates[-1].fault
        return Verdict(None, "none", disagreement)

    # 1. The log density that the sampler recorded is the first witness.
    if recorded is not None and usable[0].graphs.is_recorded_by_samplers:
        gaps = [joined.logp_gap(recorded) for joined in usable]
        if min(gaps) == 0:
            return Verdict(usable[gaps.index(0)], "log density")
        if not any(joined.may_be_compound(recorded) for joined in usable):
            raise ModelMismatchError(_refusal(differences, min(gaps)))

    # 2. A converged run of an exact sampler needs no more correction than its Monte Carlo error.
    is_exact = use_convergence and witnesses.is_from_exact_sampler(trace)
    if is_exact and usable[0].convergence.is_settled:
        excesses = [_excess(joined) for joined in usable]
        best = usable[int(np.argmin(excesses))]
        if min(excesses) <= 1:
            return Verdict(best, "converged run")
        if best.has_identities:
            hint = f" ({disagreement})" if differences else ""
            doubt = (
                f"this does not seem to be the model that was sampled{hint}: the run converged, "
                "but the model would move it by more than its Monte Carlo error"
            )
            return Verdict(best, "none", doubt)

    # 3. With no witness, nothing in the trace may speak against the model as it is.
    if agreeing := [joined for joined in usable if not joined.reading.differences]:
        return Verdict(agreeing[0], "agreement")
    return Verdict(usable[0], "none", disagreement)


def _excess(joined: TraceWithModel) -> float:
    excess, change = joined.excess_correction()
    return max(excess, change / _MOST_DISPUTED_CHANGE if joined.reading.disputed else 0)


def _refusal(differences: str, gap: float) -> str:
    if differences:
        return (
            f"The model changed after sampling: it differs from the trace in {differences}, and "
            "neither gives the log density that the sampler recorded. Set the original data again "
            f"with pm.set_data, or pass the model as it was. {WITHOUT_MODEL}"
        )
    return (
        "This is not the model that was sampled, or the draws were edited: its log density differs "
        f"from the one the sampler recorded, by about {gap:.2g} from draw to draw. Were priors or "
        "data changed, or variables dropped? Pass the model as it was (with Bambi, the bambi.Model "
        f"itself). {WITHOUT_MODEL}"
    )
