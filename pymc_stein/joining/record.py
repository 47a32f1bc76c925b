"""What the ``stein_diagnostics`` group records of a selection."""

import xarray as xr

from pymc_stein.core.measure.curves import ksd_curves, worth
from pymc_stein.core.sample import Sample
from pymc_stein.core.selection import Selection
from pymc_stein.core.settings import Settings
from pymc_stein.core.types import Track
from pymc_stein.core.weigh.stein_weights import effective_size
from pymc_stein.model.hessian import HessianDiagonal
from pymc_stein.traces.result import diagnostics_group
from pymc_stein.traces.trace import Trace


def record_selection(
    trace: Trace, sample: Sample, settings: Settings, selection: Selection, track: Track
) -> xr.Dataset:
    """Measure the selection, and note the settings as they were resolved."""
    rows, target, hessian = selection.rows, selection.target, sample.hessian_diag
    attrs: dict[str, object] = {
        "method": settings.method,
        "draws": len(rows),
        "input_draws": len(trace),
        "non_finite_draws": len(trace) - len(sample),
        "include_warmup": trace.include_warmup,
        "length_scale": selection.kernel.length_scale,
        "beta": selection.kernel.beta,
        "standardize": settings.standardize,
        "unique": settings.unique,
        "entropy_weight": float(selection.entropy_weight),
        "hessian": hessian.source if isinstance(hessian, HessianDiagonal) else "none",
        "equivalent_draws": worth(sample.points, sample.unordered, sample.points[rows], target),
    }
    if target is not None:
        attrs |= {
            "debias": settings.debias,
            "effective_size": effective_size(target.weights, target.sample.first),
            "fallback": target.fallback or "none",
            "mode_weights": target.mode_weights or None,
        }
    return diagnostics_group(ksd_curves(sample, rows, selection.kernel, track), attrs)
