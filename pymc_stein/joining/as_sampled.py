"""Work out how the model stood when it was sampled, without touching it.

Three things can be in doubt: whether the model's data or the trace's copies are the original ones,
whether an axis with shuffled integer labels was reordered, and whether Bambi moved the intercept.
The sampler's own log density decides. Without it, the trace's data are trusted unless predicting
may have replaced them, and the reading under which the draws are most probable is taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.rows import evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.joining.consistency import DataChange, changed_data, logp_gap, recorded_logp
from pymc_stein.joining.reading import WITHOUT_MODEL, Reader, Reading
from pymc_stein.model.data import current_data
from pymc_stein.model.density import OUTSIDE_SUPPORT
from pymc_stein.model.libraries.bambi import intercept_states, is_bambi, with_sampled_intercept
from pymc_stein.traces.alignment import shuffled_positions
from pymc_stein.traces.containers import Container, write_groups
from pymc_stein.traces.trace import Trace

_TRIAL_DRAWS = 64  # enough to tell two densities apart, at a small part of the cost of all


@dataclass(frozen=True)
class Reports:
    """What to do with a message, when the model has changed since sampling."""

    mismatch: Callable[[str], None]
    """If that cannot be undone. If this returns, the model is used as it is."""
    restored: Callable[[str], None]


@dataclass(frozen=True)
class _Candidate:
    reading: Reading
    change: DataChange | None


@dataclass(frozen=True)
class _Trial:
    candidate: _Candidate
    typical_logp: float
    fits: bool | None
    """Whether the log density is the sampler's; None if that cannot be told."""


def reading_as_sampled(reader: Reader, reports: Reports | None) -> Reading:
    """Choose how to read the trace. Without `reports`, the model's data are not questioned."""
    candidates = _candidates(reader, check_data=reports is not None)
    if len(candidates) == 1 and candidates[0].change is None:
        return candidates[0].reading
    recorded = recorded_logp(reader.trace)
    usable = (
        np.arange(len(reader.trace)) if recorded is None else np.flatnonzero(np.isfinite(recorded))
    )
    rows = usable[evenly_spaced(len(usable), _TRIAL_DRAWS, offset=0.5)]
    attempts = (_try(reader, candidate, rows, recorded) for candidate in candidates)
    trials = sorted(filter(None, attempts), key=lambda trial: -trial.typical_logp)

    def is_trusted(trial: _Trial) -> bool:
        if trial.fits is not None:
            return trial.fits
        if trial.candidate.change is None:
            return True
        return bool(trial.candidate.reading.data) and not reader.trace.may_hold_prediction_data

    if best := next((trial.candidate for trial in trials if is_trusted(trial)), None):
        if reports and best.change and best.reading.data:
            reports.restored(
                f"The model's data changed after sampling ({listing(best.change.names)}), so the "
                "copies stored in the trace are used. The model itself is left as it is."
            )
        return best.reading
    ranked = [*(trial.candidate for trial in trials), *candidates]
    as_it_is = next(candidate for candidate in ranked if not candidate.reading.data)
    if reports and as_it_is.change:
        reports.mismatch(_undecided(as_it_is.change, any(t.fits is None for t in trials)))
    return as_it_is.reading


def _candidates(reader: Reader, check_data: bool) -> list[_Candidate]:
    trace, model = reader.trace, reader.model
    posterior = trace.posterior.dataset
    layouts = [model.coords]
    shuffled: dict[object, range] = {}
    for group in ("posterior", "constant_data", "observed_data"):
        if group in trace.groups:
            shuffled |= shuffled_positions(trace.groups[group], model.coords)
    if shuffled:
        layouts.append({**model.coords, **shuffled})
    data = current_data(model, reader.free) if check_data else []
    candidates = []
    for coords in layouts:
        change = changed_data(trace, model, data, coords)
        for stored in [change.stored, {}] if change and change.stored else [{}]:
            for moved in intercept_states(reader.given_model, posterior.attrs):
                candidates.append(_Candidate(Reading(stored, coords, moved), change))
    return candidates


def _try(
    reader: Reader, candidate: _Candidate, rows: Array, recorded: Array | None
) -> _Trial | None:
    """Evaluate some draws under a reading; None if the shapes do not even allow that."""
    try:
        reading = candidate.reading
        density, points = reader.unconstrain(reading, reader.draws(reading, rows))
        graphs, finite = density.graphs, np.isfinite(points).all(axis=1)
        if graphs.function is None or not finite.any():
            return _Trial(candidate, -np.inf, None)
        logp = density.call(graphs.function, points[finite])[0]
    except (*OUTSIDE_SUPPORT, TypeError):
        return None
    if not np.isfinite(logp).any():
        return None
    typical_logp = float(np.median(np.nan_to_num(logp, nan=-np.inf)))
    if recorded is None or not graphs.is_recorded_by_samplers:
        return _Trial(candidate, typical_logp, None)
    return _Trial(
        candidate, typical_logp, not logp_gap(logp, recorded[rows[finite]], graphs.precision)
    )


def _undecided(change: DataChange, nothing_can_tell: bool) -> str:
    found = f"The model's data changed after sampling: {listing(change.names)} no longer matches"
    if nothing_can_tell:
        return (
            f"{found} the copy in the trace, and the sampler recorded no log density that could "
            "tell which is the original. If the model's is, drop the trace's constant_data and "
            f"observed_data groups; otherwise set the original data again. {WITHOUT_MODEL}"
        )
    return (
        f"{found} the copy in the trace, and neither gives the log density that the sampler "
        f"recorded. Set the original data again with pm.set_data. {WITHOUT_MODEL}"
    )


def trace_as_sampled(idata: Container, given_model: Any) -> Container:
    """Undo what Bambi did to its draws, so that PyMC can read them. Others' are left alone."""
    if not is_bambi(given_model):
        return idata
    trace = Trace(idata)
    reader, group = Reader(trace, given_model, None), trace.posterior
    reading = reading_as_sampled(reader, None)
    draws = reader.draws(reading, trace.labels.get_indexer(group.labels))
    if reading.intercept_moved:
        draws = with_sampled_intercept(given_model, draws)
    sizes = [group.dataset.sizes[dim] for dim in group.sample_dims]
    variables = {
        name: (
            (*group.sample_dims, *(f"{name}_axis_{axis}" for axis in range(1, values.ndim))),
            values.reshape(*sizes, *values.shape[1:]),
        )
        for name, values in draws.items()
    }
    return write_groups(trace.groups | {"posterior": group.dataset.assign(variables)}, like=idata)
