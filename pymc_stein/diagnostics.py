"""How far any trace, thinned or not, is from its model's posterior."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_stein.alerts import ModelMismatchError, warn
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import (
    HessianSource,
    LengthScale,
    check_count,
    check_entropy_weight,
    check_kernel,
    check_pairs,
)
from pymc_stein.graphs.workers import Executor
from pymc_stein.measuring.discrepancy import bootstrap_ksd, compute_ksd
from pymc_stein.model.adapters import resolve_model
from pymc_stein.model.density import describe_obstacle
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import split_chains
from pymc_stein.progress import show_progress
from pymc_stein.reading.interpreted_trace import InterpretedTrace, interpret, read_unchecked
from pymc_stein.reading.loader import WITHOUT_MODEL, DrawLoader
from pymc_stein.reading.model_check import run_model_check
from pymc_stein.reading.source import ModelOptions
from pymc_stein.traces.containers import Container
from pymc_stein.traces.trace import Trace
from pymc_stein.weighing.findings import warn_of_stuck_draws


class KSDTestResult(NamedTuple):
    """The outcome of :func:`ksd_test`.

    Examples
    --------
    >>> statistic, p_value = KSDTestResult(0.04, 0.6)
    """

    statistic: float
    """The KSD of the draws that the test used."""
    p_value: float
    """Small if the draws do not come from the posterior."""


def ksd(
    idata: Container,
    model: pm.Model | None = None,
    *,
    reference: Container | None = None,
    laplacian: bool = False,
    entropy_weight: float = 0.0,
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    hessian: HessianSource = "auto",
    executor: Executor | None = None,
    progressbar: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
) -> float:
    """Compute the kernel Stein discrepancy between a trace and its model's posterior.

    Smaller is better. The KSD cannot see the weights of separate modes, or a missing mode.
    Time grows with the square of the number of draws, and memory linearly. Over 200,000 draws
    are refused, and fewer with over 100 parameters.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        Any trace, thinned or not.
    model : pymc.Model, optional
        By default, the one of the enclosing ``with`` block.
    reference : InferenceData, DataTree or Dataset, optional
        A trace that sets the kernel's scales, in place of `idata`. Values are comparable only
        under one kernel, so pass the same reference to compare two traces.
    laplacian : bool, default False
        Add the Laplacian correction, giving the L-KSD. It needs a Hessian diagonal a draw.
    entropy_weight : float, default 0
        Subtract this times the mean log density from the squared value. If that turns negative,
        the result is minus the root of its magnitude.
    length_scale, beta, standardize, hessian, executor, progressbar, compile_kwargs
        As in :func:`stein_thin`.

    Returns
    -------
    float

    See Also
    --------
    ksd_by_chain : One for each chain.
    ksd_test : Whether it is larger than chance allows.
    ksd_array : The same for NumPy arrays.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(500, model, random_seed=1).prior["x"]
    >>> good = pymc_stein.ksd(draws, model)
    >>> pymc_stein.ksd(draws + 1, model, reference=draws) > 5 * good
    True
    """
    check_entropy_weight(entropy_weight)
    check_kernel(length_scale, beta)
    options = ModelOptions(hessian=hessian, executor=executor, compile_kwargs=compile_kwargs)
    with show_progress(progressbar) as track:
        sample, basis = _read(idata, model, reference, options, track)
        kernel = SteinKernel.fit(basis, length_scale, beta, standardize, keep_constant=True)
        return compute_ksd(kernel, sample, slice(None), laplacian, entropy_weight, track)


def ksd_by_chain(
    idata: Container,
    model: pm.Model | None = None,
    *,
    reference: Container | None = None,
    laplacian: bool = False,
    entropy_weight: float = 0.0,
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    hessian: HessianSource = "auto",
    executor: Executor | None = None,
    progressbar: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Compute each chain's kernel Stein discrepancy, all under one kernel.

    Parameters
    ----------
    idata, model, reference, laplacian, entropy_weight, length_scale, beta, standardize
        As in :func:`ksd`.
    hessian, executor, progressbar, compile_kwargs
        As in :func:`stein_thin`.

    Returns
    -------
    xarray.DataArray
        Over the dimension ``chain``.

    See Also
    --------
    ksd : One for the whole trace.

    Examples
    --------
    >>> import numpy as np, pymc as pm, pymc_stein, xarray as xr
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x")
    >>> chains = np.random.default_rng(0).normal([[0], [2], [0]], size=(3, 200))
    >>> draws = xr.Dataset({"x": (("chain", "draw"), chains)})
    >>> int(pymc_stein.ksd_by_chain(draws, model).idxmax())
    1
    """
    check_entropy_weight(entropy_weight)
    check_kernel(length_scale, beta)
    options = ModelOptions(hessian=hessian, executor=executor, compile_kwargs=compile_kwargs)
    with show_progress(progressbar) as track:
        sample, basis = _read(idata, model, reference, options, track, by_chain=True)
        kernel = SteinKernel.fit(basis, length_scale, beta, standardize, keep_constant=True)
        chains = split_chains(sample.chain)
        values = [
            compute_ksd(kernel, sample, rows, laplacian, entropy_weight, track) for rows in chains
        ]
    labels = [sample.name_chain(sample.chain[rows.start]) for rows in chains]
    return xr.DataArray(values, {"chain": labels}, name="ksd")


def ksd_test(
    idata: Container,
    model: pm.Model | None = None,
    *,
    replicates: int = 1999,
    random_seed: int | np.random.Generator | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
) -> KSDTestResult:
    """Test whether a trace's draws come from its model's posterior.

    A wild bootstrap flips the signs of long batches of draws, which allows for autocorrelation.
    The test cannot see the weights of separate modes. Stein-thinned draws are chosen for a small
    KSD and so nearly always pass: test before thinning.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        A trace of at least 20 draws.
    model : pymc.Model, optional
        By default, the one of the enclosing ``with`` block.
    replicates : int, default 1999
        The number of bootstrap replicates; the p-value is at least ``1 / (1 + replicates)``.
    random_seed : int or numpy.random.Generator, optional
        Seeds the bootstrap.
    executor, progressbar, compile_kwargs
        As in :func:`stein_thin`.

    Returns
    -------
    KSDTestResult

    See Also
    --------
    ksd : The statistic, with a choice of kernel.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     x = pm.Normal("x", shape=2)
    >>> draws = pm.sample_prior_predictive(500, model, random_seed=1).prior["x"]
    >>> pymc_stein.ksd_test(draws + 0.5, model, random_seed=1).p_value < 0.01
    True
    """
    check_count("replicates", replicates)
    rng = np.random.default_rng(random_seed)
    options = ModelOptions(executor=executor, compile_kwargs=compile_kwargs)
    with show_progress(progressbar) as track:
        sample, basis = _read(idata, model, None, options, track)
        kernel = SteinKernel.fit(basis, "median", beta=0.5, standardize=True, keep_constant=True)
        statistic, p_value = bootstrap_ksd(kernel, sample, replicates, rng, track)
    return KSDTestResult(statistic=statistic, p_value=p_value)


def _read(
    idata: Container,
    model: pm.Model | None,
    reference: Container | None,
    options: ModelOptions,
    track: Track,
    by_chain: bool = False,
) -> tuple[Sample, Array]:
    """Return the sample, and the points that set the kernel's scales."""
    if (model := resolve_model(model)) is None:
        raise TypeError("No model: pass the one that was sampled, or call in `with model:`.")
    trace = Trace(idata)
    # Pairs within chains are as many as all pairs of this many draws.
    paired = int(np.linalg.norm(np.bincount(trace.chain))) if by_chain else len(trace)
    check_pairs(paired)
    loader = DrawLoader(trace, model, options.compile_kwargs, options.executor, track)
    interpreted, doubt = _check_leniently(loader)
    check_pairs(paired, interpreted.graphs.dimension)
    if doubt:
        warn(doubt)
    if not interpreted.graphs.has_gradient:
        raise ValueError(
            "The KSD needs a gradient, and the model has none. Compare draws with energy_distance "
            "instead."
        )
    sample, _ = interpreted.build_sample(options.hessian)
    warn_of_stuck_draws(sample, "make the KSD large")
    if boundary := describe_obstacle(interpreted.draws.density, sample):
        warn(f"The KSD is large even for exact draws of this model, because {boundary}.")
    points = sample.points
    if reference is not None:
        other, _ = _check_leniently(DrawLoader(Trace(reference), model, options.compile_kwargs))
        points = other.draws.points[np.isfinite(other.draws.points).all(axis=1)]
        if not len(points):
            raise ValueError("reference has no finite draws. Pass a trace of the same model.")
    return sample, points[:, : sample.dimension]


def _check_leniently(loader: DrawLoader) -> tuple[InterpretedTrace, str]:
    """Also return any doubt. Measuring against another model is a fair question, and no error."""
    interpretations = interpret(loader)
    try:
        check = run_model_check(interpretations, use_convergence=len(interpretations) > 1)
    except ModelMismatchError as error:
        return read_unchecked(loader), str(error).removesuffix(WITHOUT_MODEL)
    interpreted = check.interpreted or read_unchecked(loader)
    if interpreted.interpretation.data:
        return interpreted, interpreted.interpretation.describe_stored_data()
    if check.mismatch:
        return interpreted, f"The KSD is to the model as it is now, but {check.mismatch}."
    return interpreted, ""
