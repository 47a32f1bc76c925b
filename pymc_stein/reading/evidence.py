"""What a trace can say about the model that it came from."""

import numpy as np

from pymc_stein.numerics import Array
from pymc_stein.traces.containers import DIAGNOSTICS
from pymc_stein.traces.trace import Trace

_LOGP_NAMES = ("lp", "logp")
# With these in sample_stats another step method moved the draw after NUTS recorded its lp.
_OTHER_STEP_STATS = {"scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}
_LEAST_GAP = 1e-3  # in log density; a smaller difference cannot move a weight
_ROUNDING_ULPS = 100  # what a sum loses
_USUAL_TERM = 100  # the size of its terms, which counts where they cancel
_AGREEING_FRACTION = 0.8  # of the draws; at a few the density may be ill-conditioned
_STANDARD_ERRORS = 4  # within which two log densities have the same mean
_FEWEST_STEPS = 10  # from which a chain alone can be judged


def read_recorded_logp(trace: Trace) -> Array | None:
    """Return the sampler's own log density of each draw, NaN where it is of another point."""
    stats = trace.locate("sample_stats", np.arange(len(trace)))
    if stats is None or _OTHER_STEP_STATS & set(stats.group.dataset.data_vars):
        return None
    recorded = next((stats.gather(name) for name in _LOGP_NAMES if stats.has(name)), None)
    if recorded is None or recorded.ndim > 1 or recorded.dtype.kind != "f":
        return None
    if stats.has("accepted"):  # pm.HamiltonianMC records the proposal's, even if it is rejected
        accepted = stats.gather("accepted").reshape(len(recorded), -1).all(axis=1)
        recorded[~accepted] = np.nan
    # Beside some steps of a user's own, PyMC records 0 throughout.
    return recorded if recorded[np.isfinite(recorded)].any() else None


def measure_logp_gap(logp: Array, recorded: Array, precision: float) -> float:
    """Return how much two log densities differ beyond a constant, a sign and rounding; or 0."""
    both = np.isfinite(recorded) & np.isfinite(logp)
    if not both.any():
        return 0.0
    tolerance = _tolerance(logp[both], recorded, precision)
    differences = (logp[both] - sign * recorded[both] for sign in (1, -1))
    gap = min(
        np.quantile(np.abs(difference - np.median(difference)), _AGREEING_FRACTION)
        for difference in differences
    )
    return float(gap) if gap > tolerance else 0.0


def fits_only_some_chains(logp: Array, recorded: Array, chain: Array, precision: float) -> bool:
    """Whether two log densities agree in some chains, and not in others."""
    both = np.isfinite(recorded) & np.isfinite(logp)
    if not both.any():
        return False
    # Steps cancel a constant, which may differ between chains.
    steps = np.diff(logp[both])
    recorded_steps = np.diff(recorded[both])
    tolerance = 2 * _tolerance(logp[both], recorded, precision)
    is_telling = (np.diff(chain[both]) == 0) & (abs(steps) > tolerance)
    agrees = abs(abs(steps) - abs(recorded_steps)) <= tolerance
    counts = np.bincount(chain[both][1:], is_telling)
    agreeing = np.bincount(chain[both][1:], is_telling & agrees)
    shares = agreeing[counts >= _FEWEST_STEPS] / counts[counts >= _FEWEST_STEPS]
    return bool((shares > _AGREEING_FRACTION).any() and (shares < 1 - _AGREEING_FRACTION).any())


def _tolerance(logp: Array, recorded: Array, precision: float) -> float:
    rounding = _ROUNDING_ULPS * max(precision, float(np.finfo(recorded.dtype).eps))
    return float(_LEAST_GAP + rounding * (np.median(np.abs(logp)) + _USUAL_TERM))


def is_of_other_draws(logp: Array, recorded: Array) -> bool:
    """Whether the record may be of other draws of the same density: it has the same mean.

    NUTS leaves such a record if any later step moves the draw.
    """
    gaps = (logp - recorded)[np.isfinite(logp) & np.isfinite(recorded)]
    spread = np.median(np.abs(gaps)) * 3  # a few wild gaps must not hide a steady one
    gaps = np.clip(gaps, -2 * spread, 2 * spread)
    return bool(abs(gaps.mean()) * np.sqrt(len(gaps)) < _STANDARD_ERRORS * gaps.std())


def is_from_exact_sampler(trace: Trace) -> bool:
    """Whether the trace has the marks of `pm.sample` or SMC, and is not thinned already."""
    stats = set(trace.groups.get("sample_stats", ()))
    has_marks = "tuning_steps" in trace.posterior.dataset.attrs
    has_marks |= bool(stats & {"log_marginal_likelihood", *_OTHER_STEP_STATS})
    return has_marks and DIAGNOSTICS not in trace.groups
