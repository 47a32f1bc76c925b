"""Choose the interpretation of a trace that its own records show to be the sampled one."""

from typing import NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError, list_names
from pymc_stein.model.adapters import name_editors
from pymc_stein.numerics import Array
from pymc_stein.reading.interpreted_trace import InterpretedTrace
from pymc_stein.reading.loader import WITHOUT_MODEL
from pymc_stein.weighing.other_target import measure_excess

# Against the log density that the sampler recorded
_LEAST_GAP = 1e-3  # a smaller difference cannot move a weight
_ROUNDING_ULPS = 100  # what a sum loses
_USUAL_TERM = 100  # the size of its terms, which counts where they cancel
_AGREEING_FRACTION = 0.8  # of the draws; at a few the density may be ill-conditioned
_STANDARD_ERRORS = 4  # within which two log densities have the same mean
_FEWEST_STEPS = 10  # from which a chain alone can be judged
_SOME_CHAINS = (
    "the model fits only some of the chains, as when fits to several data sets are pooled"
)

# Against a converged run
_MOST_IMPOSSIBLE = 0.01  # of an exact sampler's draws; rounding may put a few outside the support
# In sd. A slow chain's error could hide more, so data known to differ get no more than this.
_MOST_DISPUTED_CHANGE = 0.08


class ModelCheck(NamedTuple):
    """How to interpret a trace, and what shows that."""

    interpreted: InterpretedTrace | None
    """The best interpretation; None if the model cannot be evaluated at the draws."""
    witness: str = "none"
    """What shows that the model is the sampled one."""
    mismatch: str = ""
    """Why the draws must not be corrected, if they must not."""
    pooled: bool = False
    """Whether that is because its chains were fitted to different data."""


def run_model_check(
    interpretations: list[InterpretedTrace], use_convergence: bool = True
) -> ModelCheck:
    """Choose one of the interpretations by the best witness that there is."""
    trace = interpretations[0].trace
    differences = list_names(interpretations[0].interpretation.differences)
    disagreement = f"the model differs from the trace in {differences}"
    usable = [interpreted for interpreted in interpretations if interpreted.fault is None]
    recorded = trace.read_recorded_logp()
    if not usable:
        assert interpretations[-1].fault is not None
        # Unless changed data explain it, this is an incomplete trace or another model altogether.
        if recorded is not None or not differences or "observed_data" not in trace.groups:
            raise interpretations[-1].fault
        return ModelCheck(interpreted=None, mismatch=disagreement)

    # 1. The log density that the sampler recorded is the best witness.
    if recorded is not None and usable[0].graphs.is_recorded_by_samplers:
        gaps = [_measure_logp_gap(interpreted, recorded) for interpreted in usable]
        for interpreted in [usable[gaps.index(0)]] if 0 in gaps else usable:
            if _fits_only_some_chains(interpreted, recorded):
                return ModelCheck(interpreted=interpreted, mismatch=_SOME_CHAINS, pooled=True)
        if 0 in gaps:
            return ModelCheck(interpreted=usable[gaps.index(0)], witness="log density")
        if not any(_may_be_compound(interpreted, recorded) for interpreted in usable):
            raise ModelMismatchError(_word_refusal(differences, min(gaps)))

    # 2. A converged run of an exact sampler needs no more correction than its Monte Carlo error.
    if use_convergence and trace.is_from_exact_sampler and usable[0].convergence.has_converged:
        excesses = [_measure_excess(interpreted) for interpreted in usable]
        best = usable[int(np.argmin(excesses))]
        if min(excesses) <= 1:
            return ModelCheck(interpreted=best, witness="converged run")
        if best.has_identities:
            hint = f" ({disagreement})" if differences else ""
            mismatch = (
                f"this does not seem to be the model that was sampled{hint}: the run converged, "
                "but the model would move it by more than its Monte Carlo error"
            )
            return ModelCheck(interpreted=best, mismatch=mismatch)

    # 3. With neither, nothing in the trace may speak against the model as it is.
    for interpreted in usable:
        if not interpreted.interpretation.differences:
            return ModelCheck(interpreted=interpreted, witness="agreement")
    return ModelCheck(interpreted=usable[0], mismatch=disagreement)


def _measure_logp_gap(interpreted: InterpretedTrace, recorded: Array) -> float:
    """Return how much the log densities differ beyond a constant, a sign and rounding; or 0."""
    rows, logp = interpreted.trial
    recorded = recorded[rows]
    both = np.isfinite(recorded) & np.isfinite(logp)
    if not both.any():
        return 0.0
    tolerance = _find_tolerance(logp[both], recorded, interpreted.graphs.precision)
    differences = (logp[both] - sign * recorded[both] for sign in (1, -1))
    gap = min(
        np.quantile(np.abs(difference - np.median(difference)), _AGREEING_FRACTION)
        for difference in differences
    )
    return float(gap) if gap > tolerance else 0.0


def _fits_only_some_chains(interpreted: InterpretedTrace, recorded: Array) -> bool:
    """Whether the log densities agree in some chains, and not in others."""
    logp = interpreted.unfiltered.logp
    if logp is None or not (both := np.isfinite(recorded) & np.isfinite(logp)).any():
        return False
    chain = interpreted.trace.chain[both]
    # Steps cancel a constant, which may differ between chains.
    steps = np.diff(logp[both])
    recorded_steps = np.diff(recorded[both])
    tolerance = 2 * _find_tolerance(logp[both], recorded, interpreted.graphs.precision)
    is_telling = (np.diff(chain) == 0) & (abs(steps) > tolerance)
    agrees = abs(abs(steps) - abs(recorded_steps)) <= tolerance
    counts = np.bincount(chain[1:], is_telling)
    agreeing = np.bincount(chain[1:], is_telling & agrees)
    shares = agreeing[counts >= _FEWEST_STEPS] / counts[counts >= _FEWEST_STEPS]
    return bool((shares > _AGREEING_FRACTION).any() and (shares < 1 - _AGREEING_FRACTION).any())


def _find_tolerance(logp: Array, recorded: Array, precision: float) -> float:
    rounding = _ROUNDING_ULPS * max(precision, float(np.finfo(recorded.dtype).eps))
    return float(_LEAST_GAP + rounding * (np.median(np.abs(logp)) + _USUAL_TERM))


def _may_be_compound(interpreted: InterpretedTrace, recorded: Array) -> bool:
    """Whether a later step may have moved the draws. NUTS's record then has only the same mean."""
    if len(interpreted.graphs.members) == 1 or (logp := interpreted.unfiltered.logp) is None:
        return False
    gaps = (logp - recorded)[np.isfinite(logp) & np.isfinite(recorded)]
    spread = np.median(np.abs(gaps)) * 3  # a few wild gaps must not hide a steady one
    gaps = np.clip(gaps, -2 * spread, 2 * spread)
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) < _STANDARD_ERRORS * gaps.std())


def _measure_excess(interpreted: InterpretedTrace) -> float:
    """Return the correction over what chance allows; infinite if the test cannot be made."""
    offered = np.count_nonzero(~interpreted.draws.padding & ~interpreted.trace.warmup)
    least_usable = (1 - _MOST_IMPOSSIBLE) * offered
    if not interpreted.graphs.has_gradient or len(interpreted.testable_rows) < least_usable:
        return np.inf
    excess, change = measure_excess(interpreted.unfiltered.take(interpreted.testable_rows))
    return max(excess, change / _MOST_DISPUTED_CHANGE if interpreted.interpretation.disputed else 0)


def _word_refusal(differences: str, gap: float) -> str:
    if differences:
        return (
            f"The model changed after sampling: it differs from the trace in {differences}, and "
            "neither gives the log density that the sampler recorded. Set the original data again "
            f"with pm.set_data, or pass the model as it was. {WITHOUT_MODEL}"
        )
    return (
        "This is not the model that was sampled, or the draws were edited: its log density differs "
        f"from the one the sampler recorded, by about {gap:.2g} from draw to draw. Were priors or "
        f"data changed, or variables dropped? Pass the model as it was ({name_editors()}). "
        f"{WITHOUT_MODEL}"
    )
