"""Draws are corrected only toward a model that is shown to be theirs."""

from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError, listing
from pymc_stein.loading import evidence
from pymc_stein.loading.interpreted_trace import InterpretedTrace
from pymc_stein.loading.loader import WITHOUT_MODEL
from pymc_stein.model.adapters.lookup import which_object

# In sd. A slow chain's error could hide more, so data known to differ get no more than this.
_MOST_DISPUTED_CHANGE = 0.08
_SOME_CHAINS = (
    "the model fits only some of the chains, as when fits to several data sets are pooled"
)


class ModelCheck(NamedTuple):
    """How to interpret a trace, and on what evidence."""

    interpreted: InterpretedTrace | None
    """The best interpretation; None if the model cannot be evaluated at the draws."""
    evidence: str
    """Saved as the result's ``witness``."""
    mismatch: str = ""
    """Why the draws must not be corrected, if they must not."""
    pooled: bool = False
    """Whether that is because its chains were fitted to different data."""


def run_model_check(candidates: list[InterpretedTrace], use_convergence: bool = True) -> ModelCheck:
    """Choose one of `InterpretedTrace.candidates` by the best evidence that there is."""
    trace = candidates[0].trace
    differences = listing(candidates[0].interpretation.differences)
    disagreement = f"the model differs from the trace in {differences}"
    usable = [interpreted for interpreted in candidates if interpreted.fault is None]
    recorded = evidence.recorded_logp(trace)
    if not usable:
        assert candidates[-1].fault is not None
        # Unless changed data explain it, this is an incomplete trace or another model altogether.
        if recorded is not None or not differences or "observed_data" not in trace.groups:
            raise candidates[-1].fault
        return ModelCheck(interpreted=None, evidence="none", mismatch=disagreement)

    # 1. The log density that the sampler recorded is the best evidence.
    if recorded is not None and usable[0].graphs.is_recorded_by_samplers:
        gaps = [interpreted.logp_gap(recorded) for interpreted in usable]
        for interpreted in [usable[gaps.index(0)]] if 0 in gaps else usable:
            if interpreted.fits_only_some_chains(recorded):
                return ModelCheck(
                    interpreted=interpreted, evidence="none", mismatch=_SOME_CHAINS, pooled=True
                )
        if 0 in gaps:
            return ModelCheck(interpreted=usable[gaps.index(0)], evidence="log density")
        if not any(interpreted.may_be_compound(recorded) for interpreted in usable):
            raise ModelMismatchError(_refusal(differences, min(gaps)))

    # 2. A converged run of an exact sampler needs no more correction than its Monte Carlo error.
    is_exact = use_convergence and evidence.is_from_exact_sampler(trace)
    if is_exact and usable[0].convergence.has_converged:
        excesses = [_excess(interpreted) for interpreted in usable]
        best = usable[int(np.argmin(excesses))]
        if min(excesses) <= 1:
            return ModelCheck(interpreted=best, evidence="converged run")
        if best.has_identities:
            hint = f" ({disagreement})" if differences else ""
            mismatch = (
                f"this does not seem to be the model that was sampled{hint}: the run converged, "
                "but the model would move it by more than its Monte Carlo error"
            )
            return ModelCheck(interpreted=best, evidence="none", mismatch=mismatch)

    # 3. With neither, nothing in the trace may speak against the model as it is.
    for interpreted in usable:
        if not interpreted.interpretation.differences:
            return ModelCheck(interpreted=interpreted, evidence="agreement")
    return ModelCheck(interpreted=usable[0], evidence="none", mismatch=disagreement)


def _excess(interpreted: InterpretedTrace) -> float:
    excess, change = interpreted.excess_correction()
    return max(excess, change / _MOST_DISPUTED_CHANGE if interpreted.interpretation.disputed else 0)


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
        f"data changed, or variables dropped? Pass the model as it was ({which_object()}). "
        f"{WITHOUT_MODEL}"
    )
