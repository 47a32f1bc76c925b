"""The same engine for NumPy arrays, from Stan, JAX or anywhere else."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_stein.alerts import log, warn
from pymc_stein.draws.features import MOST_COLUMNS
from pymc_stein.draws.geometry import mean_distances
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample, Table, find_finite_rows
from pymc_stein.draws.settings import (
    LengthScale,
    Method,
    Settings,
    check_entropy_weight,
    check_kernel,
    check_pairs,
    check_weights,
)
from pymc_stein.measuring.discrepancy import compute_ksd
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.numerics.runtime import require_memory
from pymc_stein.numerics.statistics import equal_weights, varies
from pymc_stein.progress import show_progress
from pymc_stein.selection import select
from pymc_stein.weighing.checks import has_negated_scores
from pymc_stein.weighing.findings import warn_of_stuck_draws

_COPIES = 3  # points and scores in float64, and the search's working set
_NEGATED = "the scores seem to have the wrong sign: they point away from the draws"
_RIGHT_SIGN = "Pass the gradient of the log density, not that of its negative"


def thin_array(
    points: ArrayLike,
    scores: ArrayLike | None,
    draws: int | None = None,
    *,
    equivalent_draws: float | None = None,
    focus: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    logp: ArrayLike | None = None,
    hessian_diag: ArrayLike | None = None,
    method: Method = "anchored",
    debias: bool = True,
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    unique: bool = True,
    entropy_weight: float | None = None,
    progressbar: bool = True,
) -> Array:
    """Choose the draws that best stand for a distribution, given its gradient at each.

    Parameters
    ----------
    points : array_like of shape (n, d) or (chain, draw, d)
        The draws, in time order and in unconstrained space.
    scores : array_like, shaped like `points`, or None
        The gradient of the log density (with any Jacobian) at each draw. Without it, the draws are
        matched as they are.
    draws : int, optional
        How many to keep. By default a tenth, within 100 to 1,000.
    equivalent_draws : float, optional
        In place of `draws`, as in :func:`stein_thin`.
    focus : array_like of shape (n, ...) or (chain, draw, ...), optional
        The values, at each draw, of the quantities that matter most.
    weights : array_like of shape (n,) or (chain, draw), optional
        One non-negative number a draw, as from nested or importance sampling. The draws that are
        kept weigh alike, and stand for the weighted ones.
    keep : array_like of int, optional
        Rows that the result must start with, such as an earlier result. `draws` counts them too.
    logp : array_like of shape (n,) or (chain, draw), optional
        The log density, up to a constant. ``"regularized"`` needs it; ``"anchored"`` needs it
        to weigh separate modes, and otherwise only omits the entropy term.
    hessian_diag : array_like, shaped like `points`, optional
        The second derivatives of the log density, not negated. ``"regularized"`` needs them;
        ``"anchored"`` omits the Laplacian term without them.
    method, debias, length_scale, beta, standardize, unique, entropy_weight, progressbar
        As in :func:`stein_thin`.

    Returns
    -------
    numpy.ndarray of int
        Indices into ``points.reshape(-1, d)``. The first quarter and half are good subsets too.

    Warns
    -----
    SteinWarning
        As in :func:`stein_thin`. Boundaries and jumps in the density are judged from the draws
        alone, which can miss one: pass ``debias=False`` if you know of any.

    See Also
    --------
    stein_thin : The same for a trace and its PyMC model.
    ksd_array, energy_distance : Judge the result.

    Examples
    --------
    >>> import numpy as np
    >>> from pymc_stein import thin_array
    >>> points = np.random.default_rng(0).normal(size=(2000, 3))
    >>> kept = points[thin_array(points, -points, 50)]
    >>> kept.shape, bool(abs(kept.mean(axis=0)).max() < 0.02)
    ((50, 3), True)
    """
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
    if method != "anchored":
        _require(f"method={method!r}", scores=scores)
    if scores is None and debias:
        log.info("There are no scores, so the draws are matched as they are.")
        settings = replace(settings, debias=False)
    if method == "regularized":
        _require('method="regularized"', hessian_diag=hessian_diag)
    if entropy_weight or (method == "regularized" and entropy_weight is None):
        _require("The entropy term", logp=logp)
    sample, rows = _read(points, scores, logp, hessian_diag)
    if weights is not None:
        if np.shape(weights) != (shape := np.shape(points)[:-1]):
            raise ValueError(f"weights must have shape {shape}, got {np.shape(weights)}.")
        sample, kept = sample.attach_weights(check_weights(np.ravel(weights)), rows)
        rows = rows[kept]
    if has_negated_scores(sample):
        sample = replace(sample, mismatch=_NEGATED, remedy=_RIGHT_SIGN)
        if method != "anchored" or not debias:
            warn(f"The draws may be chosen badly, because {_NEGATED}. {_RIGHT_SIGN}.")
    if focus is not None:
        sample = replace(sample, focus=_read_focus(focus, np.shape(points)[:-1], rows))
    if keep is not None:
        sample = sample.start_with(_read_keep(keep, prod(np.shape(points)[:-1])), rows)
    with show_progress(progressbar) as track:
        return rows[select(sample, settings, track).rows]


def ksd_array(
    points: ArrayLike,
    scores: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    hessian_diag: ArrayLike | None = None,
    logp: ArrayLike | None = None,
    entropy_weight: float = 0.0,
    length_scale: LengthScale = "median",
    beta: float = 0.5,
    standardize: bool = True,
    progressbar: bool = True,
) -> float:
    """Compute the kernel Stein discrepancy of draws given as arrays.

    Parameters
    ----------
    points, scores : array_like of shape (n, d) or (chain, draw, d)
        The draws, and the gradient of the log density at each.
    reference : array_like of shape (k, d) or (chain, draw, d), optional
        Draws that set the kernel's scales, in place of `points`. Values are comparable only
        under one kernel.
    hessian_diag : array_like, shaped like `points`, optional
        If given, the result is the L-KSD.
    logp : array_like of shape (n,) or (chain, draw), optional
        The log density, for `entropy_weight`.
    entropy_weight, length_scale, beta, standardize, progressbar
        As in :func:`ksd`.

    Returns
    -------
    float

    See Also
    --------
    ksd : The same for a trace and its PyMC model.
    energy_distance : A measure that needs reference draws, and no gradient.

    Examples
    --------
    >>> import numpy as np
    >>> from pymc_stein import ksd_array
    >>> good = np.random.default_rng(0).normal(size=(500, 2))
    >>> shifted = good + 1
    >>> ksd_array(shifted, -shifted, reference=good) > 5 * ksd_array(good, -good)
    True
    """
    check_kernel(length_scale, beta)
    check_entropy_weight(entropy_weight)
    if entropy_weight:
        _require("The entropy term", logp=logp)
    _require("The KSD", scores=scores)
    sample, _ = _read(points, scores, logp, hessian_diag)
    check_pairs(*sample.points.shape)
    if has_negated_scores(sample):
        warn(f"The KSD is large because {_NEGATED}. {_RIGHT_SIGN}.")
    basis = (
        sample.points if reference is None else _read_like("reference", reference, sample.points)
    )
    kernel = SteinKernel.fit(basis, length_scale, beta, standardize, keep_constant=True)
    warn_of_stuck_draws(sample, "make the KSD large")
    with show_progress(progressbar) as track:
        laplacian = hessian_diag is not None
        return compute_ksd(kernel, sample, slice(None), laplacian, entropy_weight, track)


def energy_distance(points: ArrayLike, reference: ArrayLike, *, standardize: bool = True) -> float:
    r"""Measure how far a set of points is from the distribution that `reference` samples.

    .. math:: 2\,E\|X - Z\| - E\|X - X'\| - E\|Z - Z'\|

    :math:`Z, Z'` run over all pairs of `points`, and :math:`X, X'` over distinct pairs of
    `reference`. The estimate is unbiased if the reference draws are independent, and so can fall
    slightly below 0. No square root is taken.

    Parameters
    ----------
    points, reference : array_like of shape (n, d) or (chain, draw, d)
        The set to judge, and at least two draws from the distribution.
    standardize : bool, default True
        First divide each coordinate by its sd in `reference`.

    Returns
    -------
    float

    See Also
    --------
    ksd_array : A measure that needs the gradient, and no reference draws.

    Examples
    --------
    >>> from pymc_stein import energy_distance
    >>> energy_distance([[4.0]], [[0.0], [2.0]], standardize=False)
    4.0
    """
    others = _read_like("reference", reference)
    subset = _read_like("points", points, others)
    if len(others) < 2:
        raise ValueError("reference needs at least two draws.")
    check_pairs(max(len(others), len(subset)), others.shape[1])
    center = others.mean(axis=0)
    sd = others.std(axis=0)
    scale = np.where(sd > 0, sd, 1) if standardize else 1
    both = (np.vstack([subset, others]) - center) / scale
    # With signed weights, one sum over all pairs has the three means.
    signs = np.concatenate([equal_weights(len(subset)), -equal_weights(len(others))])
    over_all_pairs = -signs @ mean_distances(both, signs)
    within = mean_distances(both[len(subset) :], equal_weights(len(others))).mean()
    return float(over_all_pairs - within / (len(others) - 1))


def _require(subject: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is None:
            raise ValueError(f"{subject} needs {name}. Pass it, or use the defaults.")


def _flatten(name: str, values: ArrayLike, copies: float = 1) -> Array:
    if isinstance(values, Mapping):
        raise TypeError(
            f"{name} must be one array, not a dict. For one of draws, such as NumPyro's "
            "get_samples(), pass np.hstack([x.reshape(len(x), -1) for x in samples.values()])."
        )
    array = np.asarray(values)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(
            f"{name} must have shape (n, d) or (chain, draw, d) and not be empty, got "
            f"{array.shape}. For a single parameter, add an axis: x[..., None]."
        )
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    require_memory(array.size // array.shape[-1], array.shape[-1], copies)
    return np.ascontiguousarray(array, float).reshape(-1, array.shape[-1])


def _read_like(name: str, values: ArrayLike, like: Array | None = None) -> Array:
    array = _flatten(name, values)
    if like is not None and array.shape[1] != like.shape[1]:
        raise ValueError(f"{name} has {array.shape[1]} coordinates, but needs {like.shape[1]}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinite values. Drop those draws.")
    return array


def _read_focus(focus: ArrayLike, draws_shape: tuple[int, ...], rows: Array) -> Table:
    values = np.asarray(focus)
    count = int(np.prod(draws_shape))
    if values.dtype.kind not in "fiub":
        raise TypeError(f"focus must hold real numbers, got dtype {values.dtype}.")
    if values.shape[: len(draws_shape)] != draws_shape or not values.size:
        raise ValueError(
            f"focus needs a value at each draw: its shape must start with {draws_shape}, got "
            f"{values.shape}."
        )
    table = values.reshape(count, -1)
    table = table[:, space_evenly(table.shape[1], MOST_COLUMNS)][rows]
    if not np.isfinite(table).all():
        raise ValueError("focus holds NaN or infinite values. It must be defined at every draw.")
    return Table.join([table[:, varies(table)]])


def _read_keep(keep: ArrayLike, count: int) -> Array:
    rows = np.asarray(keep)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise TypeError(
            f"keep must list row numbers, as thin_array returns them, got {rows.dtype} of shape "
            f"{rows.shape}."
        )
    if ((rows < 0) | (rows >= count)).any():
        raise ValueError(f"keep must hold rows from 0 to {count - 1}. Is it of these points?")
    return rows.astype(np.intp)


def _read(
    points: ArrayLike,
    scores: ArrayLike | None,
    logp: ArrayLike | None,
    hessian_diag: ArrayLike | None,
) -> tuple[Sample, Array]:
    """Check and flatten the arrays. Return the finite draws and their flat indices."""
    flat = _flatten("points", points, copies=_COPIES)
    shape = np.shape(points)
    arrays: dict[str, Any] = {"scores": scores, "logp": logp, "hessian_diag": hessian_diag}
    for name, values in arrays.items():
        expected = shape[:-1] if name == "logp" else shape
        if values is not None and np.shape(values) != expected:
            raise ValueError(f"{name} must have shape {expected}, got {np.shape(values)}.")
        if values is not None and name == "logp":
            arrays[name] = np.ascontiguousarray(values, float).ravel()
        elif values is not None:
            arrays[name] = _flatten(name, values)
    named = {f"entry in {name}": values for name, values in {"points": flat, **arrays}.items()}
    rows = find_finite_rows(named, "Check how they were computed.")
    chain = np.repeat(np.arange(len(flat) // shape[-2], dtype=np.int32), shape[-2])
    return Sample(points=flat, chain=chain, **arrays).take(rows), rows
