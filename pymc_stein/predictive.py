"""The step after thinning: simulate outcomes, with their noise balanced as the draws are."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import find_rng_nodes
from rich.theme import Theme

from pymc_stein.alerts import listing, log
from pymc_stein.core.inputs.settings import check_count
from pymc_stein.core.numerics.runtime import MOST_THREADS
from pymc_stein.core.types import Array, Track
from pymc_stein.display.progress import showing_progress
from pymc_stein.model.compiling import guard
from pymc_stein.model.libraries.wrappers import given_or_context, unwrap
from pymc_stein.outcomes.graph import forward_graph
from pymc_stein.outcomes.request import Request, ask_pymc
from pymc_stein.outcomes.result import as_chains, labelled, posterior_of
from pymc_stein.outcomes.simulation import Simulation
from pymc_stein.reading.bambi_traces import as_sampled
from pymc_stein.traces.containers import Container


def sample_posterior_predictive(
    trace: Container,
    model: pm.Model | None = None,
    var_names: Sequence[str] | None = None,
    sample_dims: list[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    progressbar_theme: Theme | None = None,
    return_inferencedata: bool = True,
    extend_inferencedata: bool = False,
    predictions: bool = False,
    idata_kwargs: dict[str, Any] | None = None,
    compile_kwargs: dict[str, Any] | None = None,
    *,
    replicates: int = 1,
    **options: Any,
) -> Container:
    """Simulate outcomes as ``pm.sample_posterior_predictive`` does, with far less noise.

    Each row is an exact draw from the model, given that row's parameters and jointly over its
    outcomes. But the rows are not independent: together they put each outcome at evenly spread
    quantiles of its predictive distribution. What cannot be balanced in this way, such as a scan or
    a ``random`` function of your own, is drawn as PyMC would, and the log names it.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, MultiTrace or list of dict
        The draws, thinned or not. It is changed only by `extend_inferencedata`.
    model : pymc.Model, optional
        Or an object that holds one, as in :func:`stein_thin`. By default, the one of the enclosing
        ``with`` block. It is not changed.
    var_names, sample_dims, random_seed, progressbar, progressbar_theme
        As in PyMC's call. A seed gives the same result again, though not PyMC's.
    return_inferencedata, extend_inferencedata, predictions, idata_kwargs, compile_kwargs
        As in PyMC's call. Without a ``mode``, only what would be slow in NumPy is compiled.
    replicates : int, default 1
        How many outcomes to draw for each draw, whose parameters are computed once. They become
        that many times the chains. Raise it for the spread of a total, a maximum or a far tail.
    **options
        PyMC 6's ``sample_vars``, ``freeze_vars`` and ``backend``.

    Returns
    -------
    InferenceData, DataTree or dict
        As from PyMC's call.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Normal("mu"), observed=[0.3, 1.1, 0.8])
    ...     thinned = pm.stein_thin(pm.sample(500, chains=2, random_seed=1, progressbar=False))
    >>> result = pymc_stein.sample_posterior_predictive(thinned, model, replicates=4)
    >>> outcomes = result.posterior_predictive["y"]
    >>> outcomes.shape, bool(abs(outcomes.mean() - 2.2 / 4) < 0.02)
    ((4, 100, 3), True)
    """
    check_count("replicates", replicates)
    if (holder := given_or_context(model)) is None:
        raise TypeError("No model: pass the one that was sampled, or call in `with model:`.")
    model, rng = unwrap(holder), _generator(random_seed)
    sample_dims = sample_dims or ["chain", "draw"]
    compile_kwargs = dict(compile_kwargs or {})
    if "backend" in options and hasattr(pm.pytensorf, "resolve_backend_compile_kwargs"):
        backend = options.pop("backend")
        compile_kwargs = pm.pytensorf.resolve_backend_compile_kwargs(backend, compile_kwargs)
    options |= {"var_names": var_names, "sample_dims": sample_dims}
    posterior = posterior_of(trace)
    sizes = [len(trace)] if isinstance(trace, list) else []
    if 0 in (sizes if posterior is None else map(posterior.sizes.get, sample_dims)):
        raise ValueError("The trace has no draws. Pass what pm.sample or stein_thin returned.")

    with guard.lock:
        request = ask_pymc(as_sampled(trace, holder), model, options)
    rank = 2 if posterior is None else len(sample_dims)
    with showing_progress(progressbar, progressbar_theme) as track, model:
        simulated = _simulate(request, model, replicates, rng, compile_kwargs, track)
    arrays = {
        name: as_chains(simulated[name], values.shape[:rank])
        if name in simulated
        else np.concatenate([values] * replicates)
        for name, values in request.arrays.items()
    }
    if not return_inferencedata:
        return arrays
    placing = predictions, extend_inferencedata, idata_kwargs or {}
    return labelled(arrays, trace, model, sample_dims, replicates, *placing)


def _generator(seed: Any) -> np.random.Generator:
    """Advance a generator that was given, as PyMC does, so that the next call differs."""
    if isinstance(seed, np.random.RandomState):
        seed = seed.randint(2**31, size=4)
    return np.random.default_rng(np.random.default_rng(seed).integers(2**63, size=2))


def _simulate(
    request: Request,
    model: pm.Model,
    replicates: int,
    rng: np.random.Generator,
    compile_kwargs: dict[str, Any],
    track: Track,
) -> dict[str, Array]:
    if not request.names:
        return {}
    with guard.lock:
        inputs, outputs = forward_graph(model, request.inputs, request.names)
        simulation = Simulation(inputs, outputs, request.draws, replicates, rng, compile_kwargs)
    if plain := sorted({repr(generator.name) for generator in find_rng_nodes(outputs)}):
        log.info("Not balanced, but drawn with plain noise as PyMC would: %s.", listing(plain))
    pool = ThreadPoolExecutor(MOST_THREADS)
    try:
        return dict(zip(request.names, simulation.run(pool, track), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
