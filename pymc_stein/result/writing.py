"""Write the thinned trace: its groups, the diagnostics among them, and its line in the log."""

import logging
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.alerts import list_names, log, warn
from pymc_stein.draws.settings import Settings
from pymc_stein.measuring.discrepancy import compute_ksd_curves
from pymc_stein.model.adapters import find_editor
from pymc_stein.numerics import Track
from pymc_stein.numerics.runtime import describe_bytes
from pymc_stein.reading.quantities import Focus
from pymc_stein.reading.source import Source
from pymc_stein.selection import Selection
from pymc_stein.traces.containers import (
    DIAGNOSTICS,
    FOCUS_SEPARATOR,
    FORMAT_VERSION,
    is_in_memory,
)
from pymc_stein.traces.trace import Located, Trace
from pymc_stein.version import __version__

_advice_given = threading.Event()  # once a process is enough
_ROOM_TO_WORK = 2  # times a group's size; reading it may take a copy


def subset_groups(trace: Trace, rows: NDArray) -> dict[str, xr.Dataset]:
    """Keep `rows` of every group that follows the posterior's draws, and the other groups whole."""
    groups = {}
    left_out = []
    for name, dataset in trace.groups.items():
        if name.startswith(("warmup_", "_warmup")) or name == DIAGNOSTICS or _is_smc(name, dataset):
            continue
        if not trace.follows_posterior(name):
            groups[name] = dataset
        elif (located := trace.locate(name, rows)) is not None:
            groups[name] = _subset(located, len(rows))
            left_out += [f"{name}.{var}" for var in dataset.data_vars if not located.has(var)]
        else:
            left_out.append(name)
    for name, dataset in list(groups.items()):
        variables = dataset.variables.values()
        unread = sum(variable.nbytes for variable in variables if not is_in_memory(variable))
        if _ROOM_TO_WORK * unread <= psutil.virtual_memory().available:
            # The source may be closed, deleted or overwritten by this very result.
            groups[name] = dataset.compute().drop_encoding() if unread else dataset.copy()
        else:
            del groups[name]
            warn(
                f"The group {name!r} is left out of the result: its {describe_bytes(unread)} are "
                "too large to load. It stays in the source, so do not save the result over that."
            )
    if left_out:
        warn(
            f"Left out of the result, for not covering all chosen draws: {list_names(left_out)}. "
            "If you need them, compute them again from the thinned trace."
        )
    return groups


def _is_smc(name: str, dataset: xr.Dataset) -> bool:
    """SMC reports on its stages, which PyMC 5 labels as draws."""
    return name == "sample_stats" and "log_marginal_likelihood" in dataset


def _subset(located: Located, size: int) -> xr.Dataset:
    group = located.group
    dataset = located.group.dataset
    replaced = {"chain", "draw", *group.sample_dims}
    variables = {}
    varying = set()
    for name, variable in dataset.variables.items():
        dims = group.list_other_dims(variable)
        if dims != variable.dims:
            varying.add(name)
        if name in varying and name not in replaced and located.has(name):
            values = located.gather(name)[None]
            variables[name] = xr.Variable(("chain", "draw", *dims), values, dict(variable.attrs))
    fixed = dataset.drop_vars(varying | replaced, errors="ignore").copy()
    subset = fixed.assign(variables).assign_coords(chain=[0], draw=np.arange(size))
    subset = subset.set_coords([name for name in variables if name in dataset.coords])
    subset.encoding = {}
    return subset


def _build_group(
    sources: Mapping[str, NDArray], curves: Mapping[str, NDArray], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Build the group, with attributes that netCDF can hold: no None, bool or empty list."""
    stored = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in attrs.items()
        if value is not None
    }
    variables: dict[str, Any] = {name: ("step", values) for name, values in curves.items()}
    variables |= {name: (("chain", "draw"), labels[None]) for name, labels in sources.items()}
    draws = np.arange(len(curves["ksd"]))
    return xr.Dataset(
        variables,
        coords={"chain": [0], "draw": draws, "step": draws + 1},
        attrs={"format_version": FORMAT_VERSION, **stored},
    )


def _add_weights(diagnostics: xr.Dataset, trace: Trace, weights: NDArray) -> xr.Dataset:
    """Add the weights of the input's draws, so that the result can be compared with those."""
    labels = {
        "input_chain": ("input", trace.chain_labels),
        "input_draw": ("input", trace.draw_labels),
    }
    return diagnostics.assign(weights=("input", weights)).assign_coords(labels)


def _add_correction(
    diagnostics: xr.Dataset, trace: Trace, rows: NDArray, weights: NDArray, mends_chains: bool
) -> xr.Dataset:
    """Add the weights under which some rows of the input stand for the posterior."""
    is_listed = (weights > 0) & ~trace.warmup[rows]
    variable = xr.Variable("weighed", weights[is_listed].astype(np.float32))
    variable.attrs["mends_chains"] = int(mends_chains)
    return diagnostics.assign(corrected_weights=variable).assign_coords(
        weighed_chain=("weighed", trace.chain_labels[rows[is_listed]]),
        weighed_draw=("weighed", trace.draw_labels[rows[is_listed]]),
    )


def record_selection(
    trace: Trace,
    source: Source,
    settings: Settings,
    selection: Selection,
    focus: Focus | None,
    track: Track,
) -> xr.Dataset:
    """Measure the selection, and note the settings as they were resolved."""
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
        "witness": source.witness,
        "include_warmup": trace.include_warmup,
        "length_scale": selection.kernel.length_scale,
        "beta": selection.kernel.beta,
        "standardize": settings.standardize,
        "unique": settings.unique,
        "entropy_weight": selection.entropy_weight,
        **_describe_hessian(source, len(rows)),
        "equivalent_draws": equivalent.figure,
        "equivalent_draws_goal": settings.equivalent_draws and float(settings.equivalent_draws),
    }
    if focus is not None:
        attrs["focus"] = FOCUS_SEPARATOR.join(focus.names)
        attrs["equivalent_draws_overall"] = equivalent.overall
    if findings is not None:
        mode_weights = [mode.weight for mode in findings.modes.each] if findings.modes else None
        attrs |= {
            "debias": settings.debias,
            "corrected": findings.changes_the_run,
            "effective_size": findings.effective_size,
            "fallback": findings.fallback or "none",
            "mode_weights": mode_weights,
            "predictions": selection.about_predictions,
            "deterministics": sample.deterministics.values.shape[1] if sample.deterministics else 0,
            "outcomes": sample.outcomes.values.shape[1] if sample.outcomes else 0,
            "skipped_checks": ", ".join(findings.skipped_checks) or "none",
        }
    curves = compute_ksd_curves(sample, rows, selection.kernel, track)
    group = _build_group(trace.read_sources(source.rows[rows]), curves, attrs)
    if findings is not None and findings.changes_the_run:
        assert selection.weighted is not None
        weighed = source.rows[selection.weighted.rows]
        mends_chains = findings.explains_a_high_rhat and not findings.leaves_chains_apart
        group = _add_correction(group, trace, weighed, selection.weighted.weights, mends_chains)
    return group if source.weights is None else _add_weights(group, trace, source.weights)


def _describe_hessian(source: Source, size: int) -> dict[str, str]:
    if (hessian := source.hessian) is None:
        return {"hessian": "none", "laplacian": "none"}
    count = hessian.count_entries(size)
    width = source.sample.dimension
    estimated = f"estimated from {count} of {width} coordinates a draw"
    return {"hessian": hessian.source, "laplacian": "complete" if count == width else estimated}


def _advise_on_predicting(trace: Trace, model: Any) -> None:
    """Say how to keep the gain in predictions, if there is a PyMC model to predict with."""
    attrs = trace.posterior.dataset.attrs
    if find_editor(attrs) or not (model is None or hasattr(model, "free_RVs")):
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
    if faults := convergence.describe_faults():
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
    supported = 2 * convergence.input_ess
    if goal is not None and convergence.has_low_ess and supported < min(goal, len(trace) / 2):
        warn(
            f"The draws cannot support equivalent_draws={goal:g} in every parameter: the chains "
            f"mix slowly, and hold as few as {convergence.input_ess:.0f} independent draws. "
            "Sample longer."
        )
