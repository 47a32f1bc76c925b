"""Kernel ridge regression, and the choice of the few coordinates that a function depends on.

The regression is the mean of a Gaussian process, whose marginal likelihood and leave-one-out
residuals have closed forms at every ridge. The kernel's amplitude is set to its likeliest value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import chunks
from pymc_stein.numerics.runtime import jit_inline, jit_sums

_RIDGES = np.logspace(-9, 2, 23)  # from what float64 can solve, to where nothing is fitted
_INTERCEPT_VARIANCE = 10.0  # so large that a draw which is held out is missed in the mean too
_MATERN_LENGTH = 3.0  # in typical distances from the centre; the functions are smooth
_NO_CORRELATION = 40.0  # beyond this distance it is below float64's rounding
_TEMPORARIES = 4  # that a kernel makes, which should fit in the processor's cache together


Kernel = Callable[[Array, Array], Array]
"""Between the rows of two tables of coordinates, whose squared lengths are about 1."""

# Forward selection, where a *term* is a coordinate or the product of two
_MOST_TERMS = 30
_DRAWS_A_TERM = 3  # with fewer, the fit would follow noise
_MOST_PAIRED = 256  # coordinates whose products are looked at, beside those that have entered
_MOST_PRODUCTS = 50  # that are then searched
_PATIENCE = 4  # in log likelihood; two correlated terms may gain only together
_ROUNDING = 1e-10  # of a sum of squares; what is left below this is no signal


def linear(points: Array, others: Array) -> Array:
    """Return the inner products."""
    return points @ others.T


def quadratic(points: Array, others: Array) -> Array:
    """Return a kernel for functions whose curvature counts as much as their slope."""
    inner = linear(points, others)
    return inner * (1 + 0.3 * inner)


def cubic(points: Array, others: Array) -> Array:
    """Return a kernel for functions that are nearly linear."""
    inner = linear(points, others)
    return inner * (1 + inner * (0.05 + 0.002 * inner))


def matern(points: Array, others: Array) -> Array:
    """Return the Matérn 5/2 kernel, plus a line that carries predictions into the tails."""
    values = linear(points, others)
    _add_matern(values, np.vecdot(points, points), np.vecdot(others, others))
    return values


@jit_sums
def _add_matern(inner: Array, norms: Array, other_norms: Array) -> None:
    for i in range(len(norms)):
        row = inner[i]
        norm = norms[i]
        for j in range(len(row)):
            squared = abs(norm + other_norms[j] - 2 * row[j]) * (5 / _MATERN_LENGTH**2)
            distance = np.sqrt(squared)
            row[j] += (1 + distance + squared * (1 / 3)) * _decay(distance)


@jit_inline
def _decay(distance: float) -> float:
    """Return exp(-distance) by a Padé approximant, which vectorises as `np.exp` does not."""
    x = (distance if distance < _NO_CORRELATION else _NO_CORRELATION) * (1 / 32)
    even = 1680 + x * x * (180 + x * x)
    odd = x * (840 + 20 * x * x)
    value = (even - odd) / (even + odd)
    value *= value * value * value
    value *= value * value * value
    return value * value


class Ridge:
    """One kernel on one table of coordinates, ready for any values at some of its rows."""

    def __init__(
        self, kernel: Kernel, coordinates: Array, fitted_rows: Array, price: float = 0.0
    ) -> None:
        self._price = price
        """In log likelihood, for having chosen the coordinates by the targets."""
        self._kernel = kernel
        self._coordinates = coordinates
        self._fitted = coordinates[fitted_rows]
        matrix = kernel(self._fitted, self._fitted) + _INTERCEPT_VARIANCE
        eigenvalues, self._axes = eigh(matrix, driver="evd", check_finite=False)
        self._precisions = 1 / (np.maximum(eigenvalues, 0) + _RIDGES[:, None])
        self._log_determinants = np.log(self._precisions).sum(axis=1)
        self._diagonals = self._precisions @ np.square(self._axes.T)

    def fit(self, targets: Array) -> "RidgeFit":
        """Take the ridge under which the targets are most likely."""
        mean = targets.mean()
        rotated = (targets - mean) @ self._axes
        misfits = self._precisions @ rotated**2 + np.finfo(float).tiny  # 0 for equal targets
        log_likelihoods = (self._log_determinants - len(targets) * np.log(misfits)) / 2
        best = log_likelihoods.argmax()
        coefficients = self._axes @ (self._precisions[best] * rotated)
        return RidgeFit(
            ridge=self,
            mean=mean,
            coefficients=coefficients,
            held_out=targets - coefficients / self._diagonals[best],
            log_likelihood=log_likelihoods[best] - self._price,
        )

    def combine(self, coefficients: Array, rows: Array | slice) -> Array:
        """Return the weighted sum of the fitted rows' kernels, at some rows."""
        points = self._coordinates[rows]
        sums = np.full(len(points), _INTERCEPT_VARIANCE * coefficients.sum())
        for part in chunks(len(points), _TEMPORARIES * len(coefficients)):
            sums[part] += self._kernel(points[part], self._fitted) @ coefficients
        return sums


@dataclass(frozen=True, kw_only=True)
class RidgeFit:
    """A regression of one scalar."""

    ridge: Ridge
    mean: float
    coefficients: Array
    held_out: Array
    """The prediction of each target from the others."""
    log_likelihood: float

    def predict(self, rows: Array | slice = slice(None)) -> Array:
        """Return the prediction at some rows of the coordinates."""
        return self.mean + self.ridge.combine(self.coefficients, rows)


@dataclass(frozen=True, kw_only=True)
class Relevance:
    """Some coordinates, in the order in which they entered."""

    columns: Array
    explained: Array
    """The sum of squares that each one's terms explain."""
    residuals: Array
    log_likelihood: float
    """How much the terms raise it, less the price of the search."""


def select_coordinates(points: Array, targets: Array) -> Relevance:
    """Search lines and squares, and then again with the products that may explain the rest."""
    columns = np.arange(points.shape[1])
    padded = np.vstack([points.T, np.ones(len(points))])  # a line is a product with the last row
    terms = np.column_stack([np.tile(columns, 2), np.append(np.full_like(columns, -1), columns)])
    first = _select_forward(padded, terms, targets)
    paired = np.union1d(columns[:_MOST_PAIRED], first.columns)
    sums = np.triu((padded[paired] * first.residuals) @ padded[paired].T, 1)
    count = min(_MOST_PRODUCTS, sums.size - 1)
    largest = np.argpartition(-abs(sums), count, axis=None)[:count]
    products = paired[np.column_stack(np.unravel_index(largest, sums.shape))]
    second = _select_forward(padded, np.vstack([terms, products]), targets)
    return max(first, second, key=lambda found: found.log_likelihood)


def _select_forward(factors: Array, terms: Array, targets: Array) -> Relevance:
    """Add terms while they explain more than the best of so many would by chance."""
    count = len(targets)
    regressors = factors[terms[:, 0]] * factors[terms[:, 1]]
    regressors -= regressors.mean(axis=1, keepdims=True)
    lengths = np.vecdot(regressors, regressors)  # squared, of what the chosen terms do not span
    least_lengths = _ROUNDING * lengths
    is_plain = (terms[:, 1] < 0) | (terms[:, 0] == terms[:, 1])
    prices = 1 + np.log(np.where(is_plain, len(factors), len(factors) ** 2 / 2))
    centred = targets - targets.mean()
    residuals = centred
    total = residuals @ residuals

    basis = np.zeros((0, count))
    chosen: list[int] = []
    explained: list[float] = []
    scores = [0.0]
    for step in range(min(_MOST_TERMS, count // _DRAWS_A_TERM)):
        unexplained = residuals @ residuals
        if unexplained <= _ROUNDING * total or scores[-1] < max(scores) - _PATIENCE:
            break
        gains = (regressors @ residuals) ** 2 / np.where(lengths > least_lengths, lengths, np.inf)
        fractions_left = np.maximum(1 - gains / unexplained, _ROUNDING)
        rises = -(count - step - 1) / 2 * np.log(fractions_left) - prices
        best = int(rises.argmax())
        if gains[best] == 0:
            break
        direction = regressors[best] - (basis @ regressors[best]) @ basis
        direction /= np.linalg.norm(direction)
        basis = np.vstack([basis, direction])
        residuals = residuals - direction * (direction @ residuals)
        lengths -= (regressors @ direction) ** 2
        chosen.append(best)
        explained.append(gains[best])
        scores.append(scores[-1] + rises[best])

    size = int(np.argmax(scores))
    by_column: dict[int, float] = {}
    for term, gain in zip(terms[chosen[:size]], explained, strict=False):
        for column in term[term >= 0]:
            by_column[column] = by_column.get(column, 0) + gain
    return Relevance(
        columns=np.array(list(by_column), int),
        explained=np.array(list(by_column.values())),
        residuals=centred - (basis[:size] @ centred) @ basis[:size],
        log_likelihood=scores[size],
    )
