"""The main job: thin a PyMC trace."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_stein.alerts import log
from pymc_stein.draws.settings import HessianSource, LengthScale, Method, Settings

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pymc as pm
    import xarray as xr
    from numpy.typing import ArrayLike

    from pymc_stein.graphs.workers import Executor
    from pymc_stein.traces.containers import Container


def stein_thin(
    idata: Container,
    model: pm.Model | None = None,
    *,
    draws: int | None = None,
    equivalent_draws: float | None = None,
    focus: str | Sequence[str | xr.DataArray] | xr.DataArray | xr.Dataset | None = None,
    keep: Container | None = None,
    debias: bool = True,
    progressbar: bool = True,
    weights: str | xr.DataArray | ArrayLike | None = None,
    plain: bool = False,
    include_warmup: bool = False,
    check_model: bool = True,
    executor: Executor | None = None,
    method: Method = "anchored",
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    unique: bool = True,
    entropy_weight: float | None = None,
    hessian: HessianSource = "auto",
    compile_kwargs: dict[str, Any] | None = None,
) -> Container:
    """Keep the few draws that best stand for the posterior.

    Make posterior predictive draws from the result with :func:`sample_posterior_predictive`.
    The draws that are kept are not a Markov chain: R-hat, ESS and MCSE mean nothing on them.
    Check convergence before thinning.

    Parameters
    ----------
    idata : InferenceData, DataTree, Dataset or DataFrame
        The trace, with every free variable of `model` in its posterior, or a table with one row
        a draw. It is not changed.
    model : pymc.Model, optional
        The model that was sampled, or an object that holds it, as Bambi's and pymc-marketing's
        do. By default, the one of the enclosing ``with`` block. It is not changed: after
        ``pm.set_data``, the data stored in the trace are used. With no model at all, the
        draws are matched as they are.
    draws : int, optional
        How many draws to keep. By default a tenth, within 100 to 1,000, and at most as many as
        are distinct. Over 20,000 are refused.
    equivalent_draws : float, optional
        In place of `draws`: keep about the fewest that are as accurate as this many evenly spaced
        ones, for the focus if there is one.
    focus : str, list of str, DataArray or Dataset, optional
        The quantities that matter most: names from the posterior or from another group with its
        draws (``"group/name"`` picks the group), or values computed over chain and draw.
    keep : InferenceData, DataTree, Dataset or DataFrame, optional
        An earlier result of this trace. Its draws come first, in their order, and the rest are
        chosen to complete them. `draws` counts them too, and is by default at least twice theirs.
        Any weights that it remembers apply again.
    debias : bool, default True
        Use the gradient to correct burn-in, bias and the weights of separate modes. If False, the
        draws are matched as they are. A model that fits the trace then still guides the choice
        and gives the KSD; without one, nothing is compiled for it.
    progressbar : bool, default True
        Show any stage that takes over a second.

    Returns
    -------
    InferenceData, DataTree or DataFrame
        A new object of the type of `idata`, with one chain. The group ``stein_diagnostics`` holds
        the draws' original labels, the kernel Stein discrepancy, the input's convergence and the
        settings. Of a table, it is the kept rows with their index.

    Other Parameters
    ----------------
    weights : str, DataArray or array_like, optional
        One non-negative number a draw, as from importance sampling: a name or labelled values, as
        for `focus`, or an array in the posterior's shape. The draws that are kept weigh alike, and
        stand for the weighted ones. Any correction starts from these weights.
    plain : bool, default False
        Leave out ``stein_diagnostics``, on which ArviZ 0.23's ``to_dataframe`` and ``concat`` fail.
    include_warmup : bool, default False
        Offer the saved warm-up draws as candidates too; ``source_warmup`` marks those chosen.
    check_model : bool, default True
        Correct the draws only toward a model that the trace shows to be theirs, with the stored
        data if need be, and only for a cause that the run shows. If False, they are corrected
        toward the model as it is now.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads the gradient evaluations over its processes; threads gain nothing. The result is
        the same.
    method : {"anchored", "regularized", "stein"}, default "anchored"
        ``"stein"`` is Stein thinning [1]_ and ``"regularized"`` its regularized form [2]_.
        ``"anchored"`` adds a term that ties the subset to the whole sample. The first two can be
        worse than keeping every k-th draw.
    length_scale : float or "median", default "median"
        The Stein kernel's length scale, after any standardising. ``"median"`` is the median
        distance between evenly spaced draws.
    beta : float, default 0.5
        The exponent of the inverse multiquadric kernel, between 0 and 1.
    standardize : bool, default True
        Divide each unconstrained coordinate by its sd, so that units do not matter. The anchored
        method also removes correlations.
    unique : bool, default True
        Choose no point twice. The published algorithms have ``standardize=False, unique=False``.
    entropy_weight : float, optional
        The weight of the entropy regulariser; ``1 / draws`` by default.
    hessian : {"auto", "exact", "finite-difference"}, default "auto"
        Where second derivatives come from. Unless this is ``"exact"``, the anchored method takes
        a bounded number of finite differences. For the other methods ``"auto"`` uses PyTensor's,
        unless they are missing or disagree with finite differences.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``, for example ``{"mode": "NUMBA"}``.

    Raises
    ------
    ModelMismatchError
        If the model contradicts the log density that the sampler recorded, or its variables.

    Warns
    -----
    SteinWarning
        If the draws were corrected much, cannot be corrected, or cannot support the size asked.

    See Also
    --------
    sample_posterior_predictive : Predict from the result, with variance reduction.
    summary, plot_error : Check what was lost.
    mcse, emulate : Errors and tails for your own function of the kept draws.
    thin_array : The same for NumPy arrays.

    References
    ----------
    .. [1] Riabiz et al. (2022). Optimal thinning of MCMC output.
    .. [2] Bénard, Staber and Da Veiga (2023). Kernel Stein discrepancy thinning: a theoretical
       perspective of pathologies and a practical fix with regularization.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model():
    ...     mu = pm.Normal("mu")
    ...     y = pm.Normal("y", mu, observed=[0.3, 1.1, 0.8])
    ...     idata = pm.sample(500, chains=2, random_seed=1, progressbar=False)
    ...     thinned = pm.stein_thin(idata, draws=50)
    ...     sized = pm.stein_thin(idata, focus="mu", equivalent_draws=400)
    >>> thinned.posterior["mu"].shape
    (1, 50)
    >>> sized.posterior.sizes["draw"] < 100
    True
    """
    # Imported here: numba and ArviZ would add a quarter or more to the time of importing PyMC.
    import pandas as pd

    from pymc_stein.model.adapters import resolve_model
    from pymc_stein.progress import show_progress
    from pymc_stein.reading.quantities import Focus, attach_outcomes, read_weights
    from pymc_stein.reading.source import ModelOptions, convert_warmup, read_without_model
    from pymc_stein.result.origins import Record, locate_keep, read_record
    from pymc_stein.result.writing import log_selection, record_selection, subset_groups
    from pymc_stein.selection import select
    from pymc_stein.traces.containers import DIAGNOSTICS, write_groups
    from pymc_stein.traces.trace import Trace

    settings = Settings(
        draws=draws,
        method=method,
        length_scale=length_scale,
        beta=beta,
        standardize=standardize,
        unique=unique,
        entropy_weight=entropy_weight,
        debias=debias,
        equivalent_draws=equivalent_draws,
        focused=focus is not None,
        weighted=weights is not None,
    )
    options = ModelOptions(
        check_model=check_model, hessian=hessian, executor=executor, compile_kwargs=compile_kwargs
    )
    model = resolve_model(model)
    offered = convert_warmup(idata, model) if include_warmup else idata
    trace = Trace(offered, include_warmup)
    earlier = np.zeros(0, int) if keep is None else locate_keep(trace, keep)
    settings.resolve_size(len(trace), len(trace), len(earlier))  # raises before any costly work
    priority = None if focus is None else Focus.read(trace, focus)
    record = read_record(keep, trace) if keep is not None and method == "anchored" else Record()
    masses = record.weights if weights is None else read_weights(trace, weights)
    in_force = settings
    if model is None and debias and method == "anchored":
        log.info("There is no model, so the draws are matched as they are.")
        in_force = replace(settings, debias=False)
        if weights is None and record.correction is not None:
            # The earlier draws were corrected, and the new ones must not undo that.
            masses = record.correction
            masses[earlier] = np.maximum(masses[earlier], masses[masses > 0].min())

    with show_progress(progressbar) as track:
        if model is None and not in_force.debias:
            source = read_without_model(trace)
        else:  # only this needs the internal names of PyMC and PyTensor
            from pymc_stein.reading.with_model import read_with_model

            source = read_with_model(trace, model, settings, options, track)
        if masses is not None:
            source = source.attach_weights(masses)
            if debias and source.is_moved_off_its_model(trace):
                log.info(
                    "The weights move the draws off the sampled model, so it corrects nothing."
                )
                in_force = replace(settings, debias=False)
        sample = attach_outcomes(source.sample, source.rows, trace)
        if priority is not None:
            sample = priority.attach_to(sample, source.rows)
        if keep is not None:
            sample = sample.start_with(earlier, source.rows)
            sample = replace(sample, checks_keep=masses is None and not record.is_complete)
        source = source._replace(sample=sample)
        selection = select(sample, in_force, track)
        rows = source.rows[selection.rows]
        if isinstance(idata, pd.DataFrame):
            log_selection(trace, source, settings, selection, model)
            return idata.take(trace.order[rows])
        groups = subset_groups(trace, rows)
        if not plain:
            groups[DIAGNOSTICS] = record_selection(
                trace, source, settings, selection, priority, track
            )
        log_selection(trace, source, settings, selection, model)
    return write_groups(groups, like=idata)
