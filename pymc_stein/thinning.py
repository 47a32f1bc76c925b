"""The main job: thin a PyMC trace."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

from pymc_stein.core.settings import HessianSource, LengthScale, Method, Settings

if TYPE_CHECKING:
    import pymc as pm

    from pymc_stein.model.evaluation import Executor
    from pymc_stein.traces.containers import Container

_log = logging.getLogger("pymc.stein_thin")


def stein_thin(
    idata: Container,
    model: pm.Model | None = None,
    *,
    draws: int | None = None,
    method: Method = "anchored",
    debias: bool = True,
    include_warmup: bool = False,
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    unique: bool = True,
    entropy_weight: float | None = None,
    hessian: HessianSource = "auto",
    check_model: bool = True,
    executor: Executor | None = None,
    progressbar: bool = True,
    compile_kwargs: dict[str, Any] | None = None,
) -> Container:
    """Keep the few draws that best stand for the posterior.

    The draws that are kept are not a Markov chain: R-hat, ESS and MCSE mean nothing on them.
    Check convergence before thinning.

    Parameters
    ----------
    idata : InferenceData, DataTree or Dataset
        The trace, with every free variable of `model` in its posterior. It is not changed.
    model : pymc.Model or bambi.Model, optional
        The model as it was sampled. By default, the one of the enclosing ``with`` block.
    draws : int, optional
        How many draws to keep. By default a tenth, within 100 to 1,000, and at most as many as
        are distinct.
    method : {"anchored", "regularized", "stein"}, default "anchored"
        ``"stein"`` is Stein thinning [1]_ and ``"regularized"`` its regularized form [2]_.
        ``"anchored"`` adds a term that ties the subset to the whole sample. The first two can be
        worse than keeping every k-th draw.
    debias : bool, default True
        Whether the anchored method uses the gradient to correct burn-in, bias and the weights
        of separate modes. If False, it matches the draws as they are.
    include_warmup : bool, default False
        Offer the saved warm-up draws as candidates too; ``source_warmup`` marks those chosen.
    length_scale : float or "median", default "median"
        The Stein kernel's length scale, after any standardising. ``"median"`` is the median
        distance between evenly spaced draws.
    beta : float, default 0.5
        The exponent of the inverse multiquadric kernel, between 0 and 1.
    standardize : bool, default True
        Divide each unconstrained coordinate by its sd, so that units do not matter.
    unique : bool, default True
        Choose no point twice. The published algorithms have ``standardize=False, unique=False``.
    entropy_weight : float, optional
        The weight of the entropy regulariser; ``1 / draws`` by default.
    hessian : {"auto", "exact", "finite-difference"}, default "auto"
        Where second derivatives come from. ``"auto"`` uses PyTensor's unless they are missing
        or disagree with finite differences.
    check_model : bool, default True
        Refuse a model whose data or log density differ from those recorded in the trace.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Spreads the gradient evaluations over its workers. The result is the same.
    progressbar : bool, default True
        Show a bar for any stage that takes over a second.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``, for example ``{"mode": "NUMBA"}``.

    Returns
    -------
    InferenceData or DataTree
        A new object of the type of `idata`, with one chain. The coordinates ``source_chain``
        and ``source_draw`` hold the original labels, and the group ``stein_diagnostics`` the
        kernel Stein discrepancy and the settings.

    Warns
    -----
    SteinWarning
        If the draws were corrected much, cannot be corrected, or cannot support `draws` points.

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
    >>> thinned.posterior["mu"].shape
    (1, 50)
    """
    # Imported here: numba and ArviZ would add a quarter or more to the time of importing PyMC.
    from pymc_stein.core.selection import select
    from pymc_stein.display.progress import tracker
    from pymc_stein.joining.evaluated import Posterior
    from pymc_stein.joining.record import record_selection
    from pymc_stein.traces.containers import write_groups
    from pymc_stein.traces.result import DIAGNOSTICS, subset_groups
    from pymc_stein.traces.trace import Trace

    settings = Settings(
        draws, method, length_scale, beta, standardize, unique, entropy_weight, debias
    )
    trace, track = Trace(idata, include_warmup), tracker(progressbar)
    settings.size(len(trace), len(trace))
    on_mismatch = _refuse if check_model else None
    posterior = Posterior.read(trace, model, compile_kwargs, on_mismatch)
    if method != "anchored":
        posterior.require_continuous(f"method={method!r}", "Use the default method.")
        posterior.require_gradient(f"method={method!r}", "Use the default method.")

    sample, rows = posterior.sample(hessian, executor, track)
    selection = select(sample, settings, track)
    diagnostics = record_selection(trace, sample, settings, selection, track)
    groups = subset_groups(trace, rows[selection.rows])
    _log.info(
        "Kept %(draws)d of %(input_draws)d draws, worth about %(equivalent_draws).0f evenly "
        "spaced ones. R-hat and ESS mean nothing on the thinned draws.",
        diagnostics.attrs,
    )
    return write_groups({**groups, DIAGNOSTICS: diagnostics}, like=idata)


def _refuse(message: str) -> None:
    raise ValueError(f"{message} To go on regardless, pass check_model=False.")
