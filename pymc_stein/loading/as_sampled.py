"""Undo a library's edits to its posterior, so that PyMC can predict from it."""

from typing import Any

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.loading.interpreted_trace import InterpretedTrace
from pymc_stein.loading.loader import DrawLoader
from pymc_stein.loading.model_check import run_model_check
from pymc_stein.traces.containers import Container, write_groups
from pymc_stein.traces.trace import Trace


def as_sampled(idata: Container, given_model: Any) -> Container:
    """Return the trace with every free variable as the PyMC model has it."""
    trace = Trace(idata)
    loader = DrawLoader(trace, given_model, None)
    group = trace.posterior
    if not loader.adapter.knows_layout:
        _check_model(loader)
    interpretation = InterpretedTrace.candidates(loader, check=False)[0].interpretation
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


def _check_model(loader: DrawLoader) -> None:
    """Nothing else would show that the library has edited the draws in an unknown way."""
    check = run_model_check(InterpretedTrace.candidates(loader))
    if check.evidence not in ("log density", "converged run"):
        warn(
            f"This release of {loader.adapter.library} is not known here, and nothing in the trace "
            "shows that its draws are those of its PyMC model. The predictions may be wrong. Use "
            "the library's own predictive call within balanced_noise."
        )
