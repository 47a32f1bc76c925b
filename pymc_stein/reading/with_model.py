"""Read a trace through its model. Draws are corrected only toward a model shown to be theirs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_stein.alerts import ModelMismatchError, list_names, log, warn
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import Settings
from pymc_stein.model.adapters import name_editors
from pymc_stein.model.density import describe_placeholder, describe_wrong_gradient
from pymc_stein.numerics import Track
from pymc_stein.reading import evidence
from pymc_stein.reading.evidence import is_from_exact_sampler
from pymc_stein.reading.interpreted_trace import InterpretedTrace
from pymc_stein.reading.loader import WITHOUT_MODEL, DrawLoader
from pymc_stein.reading.quantities import attach_deterministics
from pymc_stein.reading.source import ModelOptions, Source, read_without_model
from pymc_stein.traces.containers import Container, write_groups
from pymc_stein.traces.trace import Trace

# In sd. A slow chain's error could hide more, so data known to differ get no more than this.
_MOST_DISPUTED_CHANGE = 0.08
_SOME_CHAINS = (
    "the model fits only some of the chains, as when fits to several data sets are pooled"
)


class ModelCheck(NamedTuple):
    """How to interpret a trace, and on what evidence."""

    interpreted: InterpretedTrace | None
    """The best interpretation; None if the model cannot be evaluated at the draws."""
    witness: str
    """What shows that the model is the sampled one."""
    mismatch: str = ""
    """Why the draws must not be corrected, if they must not."""
    pooled: bool = False
    """Whether that is because its chains were fitted to different data."""


def read_with_model(
    trace: Trace, model: Any, settings: Settings, options: ModelOptions, track: Track
) -> Source:
    """Interpret the trace as the model check says, and evaluate the model at its draws."""
    if isinstance(options.executor, ThreadPoolExecutor):
        log.info("Threads take turns at the gradient, and gain nothing. Use processes instead.")
    try:
        check = _check_or_trust(DrawLoader(trace, model, options.compile_kwargs), options, track)
    except ModelMismatchError as error:
        if settings.debias:
            raise
        log.info("The model is not used. %s", str(error).removesuffix(WITHOUT_MODEL).strip())
        return read_without_model(trace)

    interpreted = check.interpreted
    is_anchored = settings.method == "anchored"
    if not is_anchored:
        _require_stein_kernel(interpreted, check.mismatch, f"method={settings.method!r}")
    if interpreted is None:
        source = read_without_model(trace)
        return source._replace(sample=_note_mismatch(source.sample, check.mismatch))
    if interpreted.interpretation.data and not check.mismatch:
        log.info(interpreted.interpretation.describe_stored_data())

    density = interpreted.draws.density
    is_bounded = is_anchored and options.hessian != "exact"
    sample, rows = interpreted.sample(options.hessian, bounded=is_bounded)
    if not is_anchored and (fault := describe_wrong_gradient(density, sample)):
        warn(f"method={settings.method!r} may choose the wrong draws, because {fault}.")
    loader = interpreted.loader
    free_names = [rv.name for rv in loader.free]
    sample = attach_deterministics(sample, rows, trace, loader.name_deterministics(), free_names)
    is_exact = check.witness == "log density" or is_from_exact_sampler(trace)
    convergence = interpreted.convergence
    sample = replace(
        sample,
        predict=partial(density.predict, has_stand_ins=sample.deterministics is not None),
        converged=is_exact and convergence.has_converged,
        healthy=is_exact and (convergence.is_healthy or trace.is_picked_from_a_run),
        pooled=check.pooled,
        imposed=not options.check_model,
        untested=not is_exact,
    )
    diagonals: Any = sample.hessian_diag
    return Source(
        sample=_note_mismatch(sample, check.mismatch),
        rows=rows,
        convergence=convergence,
        witness=check.witness,
        graphs=interpreted.graphs,
        hessian=diagonals,
    )


def _check_or_trust(loader: DrawLoader, options: ModelOptions, track: Track) -> ModelCheck:
    if not options.check_model:
        interpreted = InterpretedTrace.read_unchecked(loader, options.executor, track)
        return ModelCheck(interpreted=interpreted, witness="unchecked")
    interpretations = InterpretedTrace.list_all(loader, executor=options.executor, track=track)
    return run_model_check(interpretations)


def _note_mismatch(sample: Sample, mismatch: str) -> Sample:
    remedy = "Unless that is intended, pass the model and data as they were sampled"
    return replace(sample, mismatch=mismatch, remedy=remedy) if mismatch else sample


def _require_stein_kernel(
    interpreted: InterpretedTrace | None, mismatch: str, subject: str
) -> None:
    remedy = "Use the default method."
    if interpreted is None:
        raise ModelMismatchError(f"{subject} needs the sampled model, but {mismatch}. {remedy}")
    if discrete := [repr(member.name) for member in interpreted.graphs.members if member.discrete]:
        raise ValueError(f"{subject} cannot handle discrete {list_names(discrete)}. {remedy}")
    if not interpreted.graphs.has_gradient:
        raise ValueError(f"{subject} needs a gradient, and the model has none. {remedy}")
    if placeholder := describe_placeholder(interpreted.draws.density):
        warn(f"{subject} will choose the wrong draws, because {placeholder}. {remedy}")
    elif mismatch:
        warn(f"{subject} may choose the wrong draws, because {mismatch}. {remedy}")


def run_model_check(
    interpretations: list[InterpretedTrace], use_convergence: bool = True
) -> ModelCheck:
    """Choose one of `InterpretedTrace.list_all` by the best evidence that there is."""
    trace = interpretations[0].trace
    differences = list_names(interpretations[0].interpretation.differences)
    disagreement = f"the model differs from the trace in {differences}"
    usable = [interpreted for interpreted in interpretations if interpreted.fault is None]
    recorded = evidence.read_recorded_logp(trace)
    if not usable:
        assert interpretations[-1].fault is not None
        # Unless changed data explain it, this is an incomplete trace or another model altogether.
        if recorded is not None or not differences or "observed_data" not in trace.groups:
            raise interpretations[-1].fault
        return ModelCheck(interpreted=None, witness="none", mismatch=disagreement)

    # 1. The log density that the sampler recorded is the best evidence.
    if recorded is not None and usable[0].graphs.is_recorded_by_samplers:
        gaps = [interpreted.measure_logp_gap(recorded) for interpreted in usable]
        for interpreted in [usable[gaps.index(0)]] if 0 in gaps else usable:
            if interpreted.fits_only_some_chains(recorded):
                return ModelCheck(
                    interpreted=interpreted, witness="none", mismatch=_SOME_CHAINS, pooled=True
                )
        if 0 in gaps:
            return ModelCheck(interpreted=usable[gaps.index(0)], witness="log density")
        if not any(interpreted.may_be_compound(recorded) for interpreted in usable):
            raise ModelMismatchError(_word_refusal(differences, min(gaps)))

    # 2. A converged run of an exact sampler needs no more correction than its Monte Carlo error.
    is_exact = use_convergence and evidence.is_from_exact_sampler(trace)
    if is_exact and usable[0].convergence.has_converged:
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
            return ModelCheck(interpreted=best, witness="none", mismatch=mismatch)

    # 3. With neither, nothing in the trace may speak against the model as it is.
    for interpreted in usable:
        if not interpreted.interpretation.differences:
            return ModelCheck(interpreted=interpreted, witness="agreement")
    return ModelCheck(interpreted=usable[0], witness="none", mismatch=disagreement)


def _measure_excess(interpreted: InterpretedTrace) -> float:
    excess, change = interpreted.measure_excess()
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


def restore_sampled(idata: Container, given_model: Any) -> Container:
    """Undo a library's edits to its posterior, so that PyMC can predict from it."""
    trace = Trace(idata)
    loader = DrawLoader(trace, given_model, None)
    group = trace.posterior
    if not loader.adapter.knows_layout:
        _warn_if_unconfirmed(loader)
    interpretation = InterpretedTrace.list_all(loader, check=False)[0].interpretation
    draws = loader.draws(interpretation, np.argsort(trace.order))
    if interpretation.is_converted:
        draws = loader.adapter.to_sampled(draws)
    sizes = [group.dataset.sizes[dim] for dim in group.sample_dims]
    variables = {
        name: (
            (*group.sample_dims, *(f"{name}_axis_{axis}" for axis in range(1, values.ndim))),
            values.reshape(*sizes, *values.shape[1:]),
        )
        for name, values in draws.items()
    }
    posterior = group.dataset.drop_dims(loader.adapter.leftover_dims, errors="ignore")
    return write_groups(trace.groups | {"posterior": posterior.assign(variables)}, like=idata)


def _warn_if_unconfirmed(loader: DrawLoader) -> None:
    """Nothing else would show that the library has edited the draws in an unknown way."""
    check = run_model_check(InterpretedTrace.list_all(loader))
    if check.witness not in ("log density", "converged run"):
        warn(
            f"This release of {loader.adapter.library} is not known here, and nothing in the trace "
            "shows that its draws are those of its PyMC model. The predictions may be wrong. Use "
            "the library's own predictive call within balanced_noise."
        )
