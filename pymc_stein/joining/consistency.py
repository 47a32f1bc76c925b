"""Catch a model that is not the one that was sampled."""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_stein.alerts import listing
from pymc_stein.core.types import Array
from pymc_stein.model.variables import current_data
from pymc_stein.traces.alignment import align
from pymc_stein.traces.trace import Trace

Report = Callable[[str], None]

_LOGP_NAMES = ("lp", "logp")
# With these in sample_stats another step method moved the draw after NUTS recorded its lp.
_OTHER_STEP_STATS = {"scaling", "nstep_in", "p_jump", "lambda"}


def check_data(trace: Trace, model: pm.Model, report: Report) -> None:
    """Compare the model's data with the copies stored in the trace."""
    changed = []
    for group, variables in current_data(model).items():
        dataset = trace.groups.get(group)
        for name, now in variables.items():
            if dataset is None or name not in dataset:
                continue
            stored, dims = dataset[name], model.named_vars_to_dims.get(name, ())
            then = align(stored.values, stored.dims, dataset, dims, model.coords).squeeze()
            if then.shape != now.squeeze().shape or not _same(then, now.squeeze()):
                changed.append(repr(name))
    if not changed:
        return
    report(
        f"The model's data changed after sampling: {listing(changed)} no longer matches the "
        "copy in the trace. If you called pm.set_data for predictions, thin first, or set the "
        "original data again."
    )


def _same(then: Array, now: Array) -> bool:
    if "f" not in (then.dtype.kind, now.dtype.kind):
        return np.array_equal(then, now)
    single = np.float32 in (then.dtype, now.dtype)
    return np.allclose(then, now, rtol=1e-6 if single else 1e-12, atol=0, equal_nan=True)


def check_density(trace: Trace, logp: Array, precision: float, report: Report) -> None:
    """Compare the model's log density with the sampler's own, up to a constant and a sign."""
    stats = trace.locate("sample_stats", np.arange(len(trace)))
    if stats is None or _OTHER_STEP_STATS & set(stats.group.dataset.data_vars):
        return
    recorded = next((stats.gather(name) for name in _LOGP_NAMES if stats.has(name)), None)
    if recorded is None or recorded.ndim > 1 or recorded.dtype.kind != "f":
        return
    both = np.isfinite(recorded) & np.isfinite(logp)
    if not both.any():
        return
    rounding = max(precision, float(np.finfo(recorded.dtype).eps))
    tolerance = 1e-3 + 100 * rounding * (np.median(np.abs(logp[both])) + 100)
    differences = (logp[both] - sign * recorded[both] for sign in (1, -1))
    gap = min(np.quantile(np.abs(values - np.median(values)), 0.8) for values in differences)
    if gap <= tolerance:
        return
    report(
        "This is not the model that was sampled, or the draws were edited: its log density "
        f"differs from the one the sampler recorded, by about {gap:.2g} from draw to draw. Were "
        "priors or data changed after sampling? Pass the model as it was. (With Bambi, pass the "
        "bambi.Model itself.)"
    )
