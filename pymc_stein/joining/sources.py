"""Get the sample to thin: through the model, or from the trace alone where that will do."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pymc_stein.alerts import log, warn
from pymc_stein.core.sample import Sample
from pymc_stein.core.settings import HessianSource, Settings
from pymc_stein.core.types import Array, Track
from pymc_stein.joining.as_sampled import Reports
from pymc_stein.joining.convergence import Convergence
from pymc_stein.joining.evaluated import TraceWithModel
from pymc_stein.joining.reading import WITHOUT_MODEL, ModelMismatchError
from pymc_stein.joining.without_model import sample_without_model
from pymc_stein.model.libraries.wrappers import given_or_context
from pymc_stein.model.walls import placeholder_density
from pymc_stein.model.workers import Executor
from pymc_stein.traces.trace import Trace


def read_sample(
    trace: Trace,
    model: Any,
    settings: Settings,
    check_model: bool,
    hessian: HessianSource,
    executor: Executor | None,
    compile_kwargs: dict | None,
    track: Track,
) -> tuple[Sample, Array, Convergence]:
    """Return the usable draws, their rows in the trace, and how well the run converged."""
    model = given_or_context(model)
    if model is None and not settings.debias:
        return sample_without_model(trace)
    if isinstance(executor, ThreadPoolExecutor):
        log.info("Threads take turns at the gradient, and gain nothing. Use processes instead.")
    reports = Reports(mismatch=_refuse, restored=log.info) if check_model else None
    try:
        joined = TraceWithModel.read(trace, model, compile_kwargs, reports, with_convergence=True)
        if settings.method != "anchored":
            _require_stein_kernel(joined, f"method={settings.method!r}")
        bounded = settings.method == "anchored" and hessian != "exact"
        sample, rows = joined.sample(hessian, executor, track, bounded)
    except ModelMismatchError as error:
        if settings.debias:
            raise
        log.info("The model is not used. %s", str(error).removesuffix(WITHOUT_MODEL).strip())
        return sample_without_model(trace)
    assert joined.convergence is not None
    return sample, rows, joined.convergence


def _refuse(message: str) -> None:
    raise ModelMismatchError(message)


def _require_stein_kernel(joined: TraceWithModel, subject: str) -> None:
    remedy = "Use the default method."
    joined.require_continuous(subject, remedy)
    joined.require_gradient(subject, remedy)
    if placeholder := placeholder_density(joined.density):
        warn(f"{subject} will choose the wrong draws, because {placeholder}. {remedy}")
