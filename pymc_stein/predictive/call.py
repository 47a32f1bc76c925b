"""The public calls: check the arguments, simulate, and leave to PyMC what cannot be."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr
from rich.theme import Theme

from pymc_stein.alerts import Attempt
from pymc_stein.draws.settings import check_count, check_executor
from pymc_stein.internals.of_pymc import resolve_backend, takes_backend
from pymc_stein.model.adapters import find_model, resolve_model
from pymc_stein.predictive.blocks import note_call
from pymc_stein.predictive.failures import FAULTS, EvaluationError
from pymc_stein.predictive.levels import read_seed
from pymc_stein.predictive.pymc_call import Arguments, leave_to_pymc
from pymc_stein.predictive.to_idata import find_posterior, merge_replicates, to_idata
from pymc_stein.progress import show_progress
from pymc_stein.traces.containers import Container, read_groups, write_groups
from pymc_stein.traces.trace import Trace

if TYPE_CHECKING:
    from pymc_stein.graphs.workers import Executor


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
    executor: Executor | None = None,
    **options: Any,
) -> Container:
    """Make posterior predictive draws as PyMC's call does, with far less Monte Carlo error.

    The noise is *balanced*: a variance reduction by stratified sampling across the draws.
    Each row is an exact draw from the model, given that row's parameters and jointly over its
    outcomes. But the rows are not independent: together they put each outcome at evenly spread
    quantiles of its noise, and do much the same for paths and totals.
    What cannot be balanced in this way, such as a ``random`` function of your own, is drawn as PyMC
    would, and the log names it.

    Parameters
    ----------
    trace : InferenceData, DataTree, Dataset, MultiTrace or list of dict
        The draws, thinned or not. It is changed only by `extend_inferencedata`.
    model : pymc.Model, optional
        Or an object that holds one, as in :func:`stein_thin`. By default, the one of the enclosing
        ``with`` block. It is not changed.
    var_names, sample_dims, random_seed, progressbar, progressbar_theme
        As in PyMC's call. A seed gives the same result again, though not PyMC's. Scenarios with
        one seed share their noise, in any order, thread or process.
    return_inferencedata, extend_inferencedata, predictions, idata_kwargs, compile_kwargs
        As in PyMC's call. Without a ``mode``, only what would be slow in NumPy is compiled.
    replicates : int, default 1
        How many outcomes to draw for each draw, whose parameters are computed once. They become
        that many times the chains. Four make intervals much more accurate. Those chains have no
        labels, and :func:`repeat_chains` gives their parameters.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads the work that is done for each draw, such as an ODE, a covariance or a simulator,
        over its processes; threads gain nothing. A seed gives the same result with or without it.
    **options
        PyMC 6's ``sample_vars``, ``freeze_vars`` and ``backend``.

    Returns
    -------
    InferenceData, DataTree or dict
        As from PyMC's call. After Ctrl-C there is no result, where PyMC returns part of one.

    Warns
    -----
    SteinWarning
        If the whole call had to be left to PyMC's, so that nothing is balanced.

    See Also
    --------
    stein_thin : Choose the draws to predict from.
    balanced_noise : The same for a library's own predictive call.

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
    check_executor(executor)
    holder = resolve_model(model)
    model, adapter = find_model(holder)
    note_call()
    sample_dims = ["chain", "draw"] if sample_dims is None else sample_dims
    sample_rank = _count_sample_axes(trace, sample_dims, replicates)
    compile_kwargs = dict(compile_kwargs or {})
    if "backend" in options and takes_backend():
        compile_kwargs = resolve_backend(options.pop("backend"), compile_kwargs)
    arguments = Arguments(
        trace=_transpose_like_model(
            _restore_sampled(trace, holder) if adapter.edits_traces else trace, model
        ),
        model=model,
        seed=read_seed(random_seed),
        replicates=replicates,
        sample_rank=sample_rank,
        sample_dims=sample_dims,
        pymc_options=options | {"var_names": var_names},
        compile_kwargs=compile_kwargs,
        predictions=predictions,
        extend_inferencedata=extend_inferencedata,
        idata_kwargs=idata_kwargs or {},
    )

    with Attempt("Balancing", expected=(EvaluationError, *FAULTS)) as balancing:
        # Imported here, so that an internal name of PyMC or PyTensor that has moved is caught.
        from pymc_stein.predictive.simulate import simulate

        with show_progress(progressbar, progressbar_theme) as track:
            arrays = simulate(arguments, track, executor)
    if balancing.error is not None:
        arrays = leave_to_pymc(arguments, balancing.error, progressbar)
    arrays = {name: merge_replicates(values, sample_rank) for name, values in arrays.items()}
    if not return_inferencedata:
        return arrays
    return to_idata(arrays, trace, arguments)


def repeat_chains(trace: Container, replicates: int) -> Container:
    """Repeat a trace's chains, so that its draws match the rows of a replicated prediction.

    With ``replicates=20``, posterior predictive draws have 20 times the chains of the posterior.
    ``outcome * parameter`` then needs the parameters repeated. A library that predicts from the
    repeated trace, within :func:`balanced_noise`, gains as from `replicates`.

    Parameters
    ----------
    trace : InferenceData, DataTree or Dataset
        The draws that were predicted from, with or without the predictions. It is not changed.
    replicates : int
        As given to :func:`sample_posterior_predictive`.

    Returns
    -------
    InferenceData, DataTree or Dataset
        Like `trace`. Each group that has the posterior's chains has them `replicates` times over,
        numbered from 0 if that is more than once.

    See Also
    --------
    sample_posterior_predictive : Make the predictions.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model():
    ...     margin = pm.Normal("margin", 2, 0.1)
    ...     demand = pm.Poisson("demand", pm.Gamma("rate", 20, 1), observed=18)
    ...     thinned = pm.stein_thin(pm.sample(500, chains=2, random_seed=1, progressbar=False))
    ...     result = pymc_stein.sample_posterior_predictive(thinned, replicates=20)
    >>> parameters = pymc_stein.repeat_chains(thinned, 20).posterior
    >>> (result.posterior_predictive["demand"] * parameters["margin"]).shape
    (20, 100)
    """
    check_count("replicates", replicates)
    parsed = Trace(trace)
    chains = parsed.posterior.dataset.get("chain")
    if chains is None or "chain" not in parsed.posterior.sample_dims:
        raise ValueError("The posterior has no chain dimension. Pass the trace that was thinned.")

    def repeat(dataset: xr.Dataset) -> xr.Dataset:
        if replicates == 1:  # the outcomes then have the chains' own labels
            return dataset.copy()
        if "chain" in dataset.indexes and dataset.indexes["chain"].is_unique:
            dataset = dataset.sel(chain=chains.values)
        positions = np.tile(np.arange(len(chains)), replicates)
        return dataset.isel(chain=positions).assign_coords(chain=np.arange(len(positions)))

    if isinstance(trace, xr.Dataset):
        return repeat(trace)
    if isinstance(trace, xr.DataTree) and trace.is_leaf:  # one group
        return xr.DataTree(repeat(trace.to_dataset()), name=trace.name)
    labels = set(chains.values)
    groups = dict(parsed.groups)
    for name, dataset in groups.items():
        has_the_chains = "chain" in dataset.dims and set(dataset["chain"].values) == labels
        if has_the_chains and parsed.follows_posterior(name):
            groups[name] = repeat(dataset)
    return write_groups(groups, like=trace)


def _restore_sampled(trace: Container, holder: Any) -> Container:
    from pymc_stein.reading.with_model import restore_sampled

    return restore_sampled(trace, holder)


def _transpose_like_model(trace: Container, model: pm.Model) -> Container:
    """PyMC reads a variable's axes by position, but a library may have stored them otherwise."""
    posterior = find_posterior(trace)
    if posterior is None:
        return trace
    transposed = {}
    for name, variable in posterior.data_vars.items():
        wanted = tuple(model.named_vars_to_dims.get(name, ()))
        stored = tuple(dim for dim in variable.dims if dim in wanted)
        if stored != wanted and len(set(stored)) == len(wanted):
            transposed[name] = variable.transpose(..., *wanted)
    if not transposed:
        return trace
    groups = read_groups(trace) | {"posterior": posterior.assign(transposed)}
    return write_groups(groups, like=trace)


def _count_sample_axes(trace: Container, sample_dims: list[str], replicates: int) -> int:
    """Return how many axes of the result run over the draws, having checked that there are any."""
    posterior = find_posterior(trace)
    if posterior is None:
        is_empty = isinstance(trace, list) and not trace
    else:
        is_empty = any(posterior.sizes.get(dim) == 0 for dim in sample_dims)
    if is_empty:
        raise ValueError("The trace has no draws. Pass what pm.sample or stein_thin returned.")
    rank = 2 if posterior is None else len(sample_dims)
    if not rank and replicates > 1:
        raise ValueError("replicates lengthen the first of sample_dims, which is empty. Name one.")
    return rank
