"""What the ``stein_diagnostics`` group and the log record of a selection."""

import logging
import threading
from typing import Any

import xarray as xr

from pymc_stein.alerts import log, warn
from pymc_stein.core.inputs.settings import Settings
from pymc_stein.core.measure import ksd_curves
from pymc_stein.core.selection import Selection
from pymc_stein.core.types import Track
from pymc_stein.loading.source import Source
from pymc_stein.model.adapters.lookup import editing_library
from pymc_stein.traces.focus import Focus
from pymc_stein.traces.result import (
    FOCUS_SEPARATOR,
    diagnostics_group,
    with_correction,
    with_weights,
)
from pymc_stein.traces.trace import Trace
from pymc_stein.version import __version__

_advice_given = threading.Event()  # once a process is enough


def record_selection(
    trace: Trace,
    source: Source,
    settings: Settings,
    selection: Selection,
    focus: Focus | None,
    track: Track,
) -> xr.Dataset:
    """Measure the selection, and note the settings as they were resolved.

    Parameters
    ----------
    trace, source
        The input, and the usable draws that were loaded from it.
    settings, focus
        What the user asked for.
    selection
        The rows of the source that were chosen.
    track
        Shows the progress of the KSD.
    """
    sample = source.sample
    rows = selection.rows
    findings = selection.findings
    equivalent = selection.equivalent_draws()
    attrs: dict[str, object] = {
        "package_version": __version__,
        "method": settings.method,
        "draws": len(rows),
        "input_draws": len(trace),
        "non_finite_draws": len(trace) - len(sample) - source.weightless,
        **source.convergence._asdict(),
        "witness": source.evidence,
        "include_warmup": trace.include_warmup,
        "length_scale": selection.kernel.length_scale,
        "beta": selection.kernel.beta,
        "standardize": settings.standardize,
        "unique": settings.unique,
        "entropy_weight": selection.entropy_weight,
        **_about_second_derivatives(source, len(rows)),
        "equivalent_draws": equivalent.figure,
        "equivalent_draws_goal": settings.equivalent_draws and float(settings.equivalent_draws),
    }
    if focus is not None:
        attrs["focus"] = FOCUS_SEPARATOR.join(focus.names)
        attrs["equivalent_draws_overall"] = equivalent.overall
    if findings is not None:
        mode_weights = [mode.weight for mode in findings.modes.each] if findings.modes else None
        deterministics = 0 if sample.deterministics is None else sample.deterministics.shape[1]
        attrs |= {
            "debias": settings.debias,
            "corrected": findings.changes_the_run,
            "effective_size": findings.effective_size,
            "fallback": findings.fallback or "none",
            "mode_weights": mode_weights,
            "predictions": selection.about_predictions,
            "deterministics": deterministics,
            "outcomes": 0 if sample.outcomes is None else sample.outcomes.shape[1],
            "skipped_checks": ", ".join(findings.skipped_checks) or "none",
        }
    curves = ksd_curves(sample, rows, selection.kernel, track)
    group = diagnostics_group(trace.sources(source.rows[rows]), curves, attrs)
    if findings is not None and findings.changes_the_run:
        assert selection.weighted is not None
        weighed = source.rows[selection.weighted.rows]
        mends_chains = findings.explains_a_high_rhat and not findings.leaves_chains_apart
        group = with_correction(group, trace, weighed, selection.weighted.weights, mends_chains)
    return group if source.weights is None else with_weights(group, trace, source.weights)


def _about_second_derivatives(source: Source, size: int) -> dict[str, str]:
    if (hessian := source.hessian) is None:
        return {"hessian": "none", "laplacian": "none"}
    count = hessian.coordinates(size)
    width = source.sample.dimension
    estimated = f"estimated from {count} of {width} coordinates a draw"
    return {"hessian": hessian.source, "laplacian": "complete" if count == width else estimated}


def _advise_on_predicting(trace: Trace, model: Any) -> None:
    """Say how to keep the gain in predictions, if there is a PyMC model to predict with."""
    attrs = trace.posterior.dataset.attrs
    if editing_library(attrs) or not (model is None or hasattr(model, "free_RVs")):
        how = "predict within `with pymc_stein.balanced_noise():`"
    elif model is not None or attrs.get("inference_library") == "pymc":
        how = "use pymc_stein.sample_posterior_predictive"
    else:
        return
    if log.isEnabledFor(logging.INFO) and not _advice_given.is_set():
        _advice_given.set()
        log.info(
            "For posterior predictive draws, %s: independent noise would undo the gain. R-hat and "
            "ESS mean nothing on thinned draws.",
            how,
        )


def log_selection(
    trace: Trace, source: Source, settings: Settings, selection: Selection, model: Any
) -> None:
    """Say what was kept, and whether the run that it came from can be trusted."""
    convergence = source.convergence
    equivalent = selection.equivalent_draws()
    findings = selection.findings
    line = f"Kept {len(selection.rows)} of {len(trace)} draws"
    is_mended = findings is not None and findings.explains_a_high_rhat
    are_left_apart = findings is not None and findings.leaves_chains_apart
    is_explained = is_mended or (findings is not None and findings.has_other_target)
    if are_left_apart or (convergence.chains_disagree and not is_explained):
        line += ". Chains or modes disagree, and that was not mended: do not trust the result"
        is_sound = False
    elif findings and findings.misfit is not None:
        line += (
            ". They do not follow the posterior, and that was not mended: do not trust the result"
        )
        is_sound = False
    else:
        line += f", equivalent to about {equivalent.figure:.0f} evenly spaced ones"
        if equivalent.focus is not None:
            line += f" for the focus and {equivalent.overall:.0f} overall"
        if source.sample.has_unread_outcomes:
            line += " (the stored predictions are too many, and are left out of that)"
        is_sound = True
    if faults := convergence.faults():
        listed = " and ".join(filter(None, [", ".join(faults[:-1]), faults[-1]]))
        line += f". The input had {listed}"
        if not (is_mended and is_sound):
            line += ", which thinning hides but does not mend"
    elif convergence.has_marginal_rhat:
        line += f". The input's R-hat of {convergence.input_rhat:.3f} is a little high"
    log.log(logging.INFO if is_sound and not faults else logging.WARNING, "%s.", line)
    if is_sound and not (findings and findings.too_narrow is not None):
        _advise_on_predicting(trace, model)
    # Evenly spaced draws of a slow chain are not independent, which the goal may have assumed.
    goal = settings.equivalent_draws
    if (
        goal is not None
        and convergence.has_low_ess
        and 2 * convergence.input_ess < min(goal, len(trace) / 2)
    ):
        warn(
            f"The draws cannot support equivalent_draws={goal:g} in every parameter: the chains "
            f"mix slowly, and hold as few as {convergence.input_ess:.0f} independent draws. "
            "Sample longer."
        )
