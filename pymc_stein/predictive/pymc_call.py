"""Call PyMC's own function, and leave the model as it was.

This is what is left when an internal name has moved, so it does without them if it must.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_stein.alerts import Attempt, call_as_user, describe_error, is_switched_to_raise, warn
from pymc_stein.internals.of_pymc import copy_shallowly
from pymc_stein.numerics import Array
from pymc_stein.predictive.failures import FAULTS, EvaluationError
from pymc_stein.predictive.levels import Seed


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """What one call was given. See `sample_posterior_predictive` for what the fields mean."""

    trace: Any
    """With every variable as the PyMC model has it."""
    model: pm.Model
    seed: Seed
    replicates: int
    sample_dims: list[str]
    sample_rank: int
    """How many axes of PyMC's result run over the draws."""
    pymc_options: dict[str, Any]
    """Those that decide what is drawn, such as ``var_names``."""
    compile_kwargs: dict[str, Any]
    predictions: bool
    extend_inferencedata: bool
    idata_kwargs: dict[str, Any]


def leave_to_pymc(arguments: Arguments, failure: Exception, progressbar: bool) -> dict[str, Array]:
    """Raise if the model is at fault, as it is if PyMC's call raises too."""
    if isinstance(failure, FAULTS):
        raise failure from None
    error = failure.error if isinstance(failure, EvaluationError) else failure
    with Attempt("PyMC's own call", expected=Exception) as drawing:
        arrays = _draw_with_pymc(arguments, progressbar)
    if drawing.error is not None:
        names_the_variable = isinstance(failure, EvaluationError)
        raise (error if names_the_variable else drawing.error) from None
    if is_switched_to_raise():
        raise error
    warn(
        f"Nothing is balanced: PyMC's own call drew the outcomes ({describe_error(error)}). They "
        "are right, but have independent noise. More replicates average that out."
    )
    return arrays


def _draw_with_pymc(arguments: Arguments, progressbar: bool) -> dict[str, Array]:
    """Return each variable with independent noise, and a first axis of replicates."""
    compile_kwargs = dict(arguments.compile_kwargs)
    with suppress(ImportError, AttributeError):
        from pymc_stein.graphs.index_checks import add_checks_to_mode

        compile_kwargs["mode"] = add_checks_to_mode(compile_kwargs.get("mode"))
    rng = np.random.default_rng(arguments.seed)
    results = [
        call_pymc(
            arguments, random_seed=rng, progressbar=progressbar, compile_kwargs=dict(compile_kwargs)
        )
        for _ in range(arguments.replicates)
    ]
    return {name: np.stack([result[name] for result in results]) for name in results[0]}


def call_pymc(arguments: Arguments, **options: Any) -> dict[str, Array]:
    """Return the arrays of one call."""
    with _borrow_copy(arguments.model) as model:
        return call_as_user(
            pm.sampling.sample_posterior_predictive,
            arguments.trace,
            model,
            sample_dims=arguments.sample_dims,
            return_inferencedata=False,
            **arguments.pymc_options,
            **options,
        )


@contextmanager
def _borrow_copy(model: pm.Model) -> Iterator[pm.Model]:
    """Give a shallow copy of the model, and afterwards restore the generators that they share.

    PyMC reseeds those, a frozen model keeps every function that is compiled for it, and PyMC 5
    lists the observed variables again.
    """
    generators = []
    with suppress(ImportError, AttributeError):
        from pymc_stein.graphs.compiling import find_generators

        generators = find_generators([*model.basic_RVs, *model.deterministics])
    states = [generator.get_value(borrow=True) for generator in generators]
    try:
        yield copy_shallowly(model, observed_RVs=list(model.observed_RVs))
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_value(state, borrow=True)
