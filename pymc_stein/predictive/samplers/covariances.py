"""Factor covariances, so that a multivariate normal can be drawn one coordinate at a time."""

import numpy as np
from scipy.linalg import lapack

from pymc_stein.core.types import Array


def pivot_order(covariances: Array) -> Array:
    """Return the coordinates, with the one of the largest remaining variance first."""
    length = covariances.shape[-1]
    if not covariances.size or not np.isfinite(covariances).all():
        return np.arange(length)
    mean = covariances.reshape(-1, length, length).mean(axis=0, dtype=float)
    return lapack.dpstrf(mean, lower=True)[1].astype(int) - 1


def pivoted_root(covariances: Array, order: Array, must_be_definite: bool) -> Array:
    """Return roots that are lower triangular once their rows are in `order`. Any order is right.

    Like PyTensor, this reads only the lower triangle. A covariance that is not finite gives NaN.
    """
    is_lower = np.tri(len(order), dtype=bool)
    symmetric = np.where(is_lower, covariances, covariances.mT).astype(float, copy=False)
    ordered = symmetric.take(order, -1).take(order, -2)
    del symmetric
    is_missing = ~np.isfinite(ordered).all(axis=(-2, -1))
    ordered[is_missing] = np.eye(len(order)) if is_missing.any() else 0
    try:
        root = np.linalg.cholesky(ordered)
    except np.linalg.LinAlgError:
        if must_be_definite:
            _require_no_negative_variance(ordered, covariances.dtype)
        root = _singular_root(ordered)
    root[is_missing] = np.nan
    return root.take(np.argsort(order), -2)


def _require_no_negative_variance(covariances: Array, dtype: np.dtype) -> None:
    """Judge the correlations, as a large variance would make another's fault look like rounding."""
    variances = np.diagonal(covariances, axis1=-2, axis2=-1)
    rounding = np.finfo(np.result_type(dtype, "float32")).eps ** 0.5
    if variances.min() >= 0:
        sds = np.sqrt(np.where(variances > 0, variances, np.finfo(float).tiny ** 0.5))
        correlations = covariances / sds[..., None] / sds[..., None, :]
        spectrum = np.linalg.eigvalsh(correlations)
        if np.all(spectrum[..., 0] >= -rounding * spectrum[..., -1]):
            return
    raise np.linalg.LinAlgError(
        "A covariance is not positive definite. Add jitter to its diagonal."
    )


def _singular_root(covariances: Array) -> Array:
    """Any root times a rotation is one too, and QR finds the rotation that is triangular."""
    variances, axes = np.linalg.eigh(covariances)
    root = axes * np.sqrt(abs(variances))[..., None, :]
    triangular = np.linalg.qr(root.mT, mode="r").mT
    # With a positive diagonal, a small change in the covariance is a small one in the root.
    diagonals = np.diagonal(triangular, axis1=-2, axis2=-1)
    return triangular * np.where(diagonals < 0, -1, 1)[..., None, :]
