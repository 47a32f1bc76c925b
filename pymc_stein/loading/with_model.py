"""Get the sample to thin through the model, or from the trace alone if the model will not do."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from pymc_stein.alerts import ModelMismatchError, listing, log, warn
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.inputs.settings import Settings
from pymc_stein.core.types import Track
from pymc_stein.loading.derived import with_deterministics
from pymc_stein.loading.evidence import is_from_exact_sampler
from pymc_stein.loading.interpreted_trace import InterpretedTrace
from pymc_stein.loading.loader import WITHOUT_MODEL, DrawLoader
from pymc_stein.loading.model_check import ModelCheck, run_model_check
from pymc_stein.loading.options import ModelOptions
from pymc_stein.loading.source import Source
from pymc_stein.loading.without_model import read_without_model
from pymc_stein.model.broken_identities import placeholder_density, wrong_gradient
from pymc_stein.traces.trace import Trace


def read_with_model(
    trace: Trace, model: Any, settings: Settings, options: ModelOptions, track: Track
) -> Source:
    """Interpret the trace as the model check says, and evaluate the model at its draws."""
    if isinstance(options.executor, ThreadPoolExecutor):
        log.info("Threads take turns at the gradient, and gain nothing. Use processes instead.")
    try:
        check = _checked(DrawLoader(trace, model, options.compile_kwargs), options, track)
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
        return source._replace(sample=_with_mismatch(source.sample, check.mismatch))
    if interpreted.interpretation.data and not check.mismatch:
        log.info(interpreted.interpretation.about_stored_data())

    density = interpreted.draws.density
    is_bounded = is_anchored and options.hessian != "exact"
    sample, rows = interpreted.sample(options.hessian, bounded=is_bounded)
    if not is_anchored and (fault := wrong_gradient(density, sample)):
        warn(f"method={settings.method!r} may choose the wrong draws, because {fault}.")
    loader = interpreted.loader
    free_names = [rv.name for rv in loader.free]
    sample = with_deterministics(sample, rows, trace, loader.deterministic_names(), free_names)
    is_exact = check.evidence == "log density" or is_from_exact_sampler(trace)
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
        sample=_with_mismatch(sample, check.mismatch),
        rows=rows,
        convergence=convergence,
        evidence=check.evidence,
        graphs=interpreted.graphs,
        hessian=diagonals,
    )


def _checked(loader: DrawLoader, options: ModelOptions, track: Track) -> ModelCheck:
    if not options.check_model:
        interpreted = InterpretedTrace.as_it_is(loader, options.executor, track)
        return ModelCheck(interpreted=interpreted, evidence="unchecked")
    candidates = InterpretedTrace.candidates(loader, executor=options.executor, track=track)
    return run_model_check(candidates)


def _with_mismatch(sample: Sample, mismatch: str) -> Sample:
    remedy = "Unless that is intended, pass the model and data as they were sampled"
    return replace(sample, mismatch=mismatch, remedy=remedy) if mismatch else sample


def _require_stein_kernel(
    interpreted: InterpretedTrace | None, mismatch: str, subject: str
) -> None:
    remedy = "Use the default method."
    if interpreted is None:
        raise ModelMismatchError(f"{subject} needs the sampled model, but {mismatch}. {remedy}")
    if discrete := [repr(member.name) for member in interpreted.graphs.members if member.discrete]:
        raise ValueError(f"{subject} cannot handle discrete {listing(discrete)}. {remedy}")
    if not interpreted.graphs.has_gradient:
        raise ValueError(f"{subject} needs a gradient, and the model has none. {remedy}")
    if placeholder := placeholder_density(interpreted.draws.density):
        warn(f"{subject} will choose the wrong draws, because {placeholder}. {remedy}")
    elif mismatch:
        warn(f"{subject} may choose the wrong draws, because {mismatch}. {remedy}")
