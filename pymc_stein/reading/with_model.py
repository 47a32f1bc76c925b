"""Read a trace through its model. Draws are corrected only toward a model shown to be theirs."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_stein.alerts import ModelMismatchError, list_names, log, warn
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import Settings
from pymc_stein.model.density import describe_placeholder, describe_wrong_gradient
from pymc_stein.numerics import Track
from pymc_stein.reading.interpreted_trace import InterpretedTrace, interpret, read_unchecked
from pymc_stein.reading.loader import WITHOUT_MODEL, DrawLoader
from pymc_stein.reading.model_check import ModelCheck, run_model_check
from pymc_stein.reading.quantities import attach_deterministics
from pymc_stein.reading.source import ModelOptions, Source, read_without_model
from pymc_stein.traces.containers import Container, write_groups
from pymc_stein.traces.trace import Trace


def read_with_model(
    trace: Trace, model: Any, settings: Settings, options: ModelOptions, track: Track
) -> Source:
    """Interpret the trace as the model check says, and evaluate the model at its draws."""
    if isinstance(options.executor, ThreadPoolExecutor):
        log.info("Threads take turns at the gradient, and gain nothing. Use processes instead.")
    try:
        loader = DrawLoader(trace, model, options.compile_kwargs, options.executor, track)
        if options.check_model:
            check = run_model_check(interpret(loader))
        else:
            check = ModelCheck(interpreted=read_unchecked(loader), witness="unchecked")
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
    sample, rows = interpreted.build_sample(options.hessian, bounded=is_bounded)
    if not is_anchored and (fault := describe_wrong_gradient(density, sample)):
        warn(f"method={settings.method!r} may choose the wrong draws, because {fault}.")
    free_names = [rv.name for rv in loader.free]
    sample = attach_deterministics(sample, rows, trace, loader.name_deterministics(), free_names)
    is_exact = check.witness == "log density" or trace.is_from_exact_sampler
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
        hessian=diagonals,
    )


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


def restore_sampled(idata: Container, given_model: Any) -> Container:
    """Undo a library's edits to its posterior, so that PyMC can predict from it."""
    trace = Trace(idata)
    loader = DrawLoader(trace, given_model)
    group = trace.posterior
    if not loader.adapter.knows_layout:
        _warn_if_unconfirmed(loader)
    interpretation = interpret(loader, with_stored_data=False)[0].interpretation
    draws = loader.load(interpretation, np.argsort(trace.order))
    if interpretation.is_converted:
        draws = loader.adapter.unconvert(draws)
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
    check = run_model_check(interpret(loader))
    if check.witness not in ("log density", "converged run"):
        warn(
            f"This release of {loader.adapter.library} is not known here, and nothing in the trace "
            "shows that its draws are those of its PyMC model. The predictions may be wrong. Use "
            "the library's own predictive call within balanced_noise."
        )
