"""Compare a model with what the trace recorded of it: its data and its log density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_stein.core.types import Array
from pymc_stein.model.compiling import Data
from pymc_stein.model.data import Datum, dimension_lengths
from pymc_stein.traces.alignment import align
from pymc_stein.traces.trace import Trace

_LOGP_NAMES = ("lp", "logp")
# With these in sample_stats another step method moved the draw after NUTS recorded its lp.
_OTHER_STEP_STATS = {"scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}
_LEAST_GAP = 1e-3  # in log density; a smaller difference cannot move a weight
_ROUNDING_ULPS, _USUAL_TERM = 100, 100  # what a sum loses, of its size or that of its terms
_AGREEING_SHARE = 0.8  # of the draws; at a few the density may be ill-conditioned


@dataclass(frozen=True)
class DataChange:
    """How the model's data differ from the trace's copies."""

    names: list[str]
    stored: Data | None
    """What undoes the change; None if the data are built into the model."""


def changed_data(
    trace: Trace, model: pm.Model, data: list[Datum], coords: Mapping[Any, Any]
) -> DataChange | None:
    """Compare the model's data with the copies in the trace, laid out by `coords`."""
    changed, stored = [], {}
    for datum in data:
        dataset = trace.groups.get(datum.group)
        if dataset is None or datum.name not in dataset:
            continue
        variable, dims = dataset.variables[datum.name], model.named_vars_to_dims.get(datum.name, ())
        then = align(variable.values, variable.dims, dataset, dims, coords)
        if _same(then, datum.value):
            continue
        changed.append(datum)
        for source in datum.sources:
            if _same(source.get_value(borrow=True), datum.value):
                value = then.squeeze() if then.ndim > source.ndim else then
                stored[source] = np.ascontiguousarray(value, source.dtype).reshape(value.shape)
    if not changed:
        return None
    names = [repr(datum.name) for datum in changed]
    if not all(any(source in stored for source in datum.sources) for datum in changed):
        return DataChange(names, None)
    sizes: dict[Any, int] = {}
    for group in ("posterior", "constant_data", "observed_data"):
        sizes |= trace.groups[group].sizes if group in trace.groups else {}
    return DataChange(names, stored | dimension_lengths(model, sizes))


def _same(then: Array, now: Array) -> bool:
    then, now = np.squeeze(then), np.squeeze(now)
    if then.shape != now.shape or "f" not in (then.dtype.kind, now.dtype.kind):
        return np.array_equal(then, now)
    single = np.float32 in (then.dtype, now.dtype)
    return np.allclose(then, now, rtol=1e-6 if single else 1e-12, atol=0, equal_nan=True)


def recorded_logp(trace: Trace) -> Array | None:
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
    return recorded if np.isfinite(recorded).any() else None


def logp_gap(logp: Array, recorded: Array, precision: float) -> float:
    """Return how much two log densities differ beyond a constant, a sign and rounding; or 0."""
    both = np.isfinite(recorded) & np.isfinite(logp)
    if not both.any():
        return 0.0
    rounding = _ROUNDING_ULPS * max(precision, float(np.finfo(recorded.dtype).eps))
    tolerance = _LEAST_GAP + rounding * (np.median(np.abs(logp[both])) + _USUAL_TERM)
    differences = (logp[both] - sign * recorded[both] for sign in (1, -1))
    gap = min(np.quantile(np.abs(x - np.median(x)), _AGREEING_SHARE) for x in differences)
    return float(gap) if gap > tolerance else 0.0
