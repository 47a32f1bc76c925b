r"""The Langevin Stein kernel of the inverse multiquadric (IMQ) kernel.

With q = 1 + |x - y|^2, scores s at x and t at y, and lengths in units of the length scale,

    k(x, y) = q^-b [s.t + (2b / q) (d + (s - t).(x - y) - 2 (b + 1) |x - y|^2 / q)].

See Gorham and Mackey (2017), Measuring sample quality with kernels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from pymc_stein.draws.settings import LengthScale
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import ROUGH_DRAWS, space_evenly
from pymc_stein.numerics.runtime import jit, jit_inline
from pymc_stein.numerics.simd import inverse_power
from pymc_stein.numerics.statistics import equal_weights, safe_divide, weighted_moments

_MEDIAN_DRAWS = 1000  # as in the stein-thinning package
_CENTER_DRAWS = 31  # the centre only keeps rounding errors small


@dataclass(frozen=True)
class SteinKernel:
    """The kernel on coordinates ``(x - center) / scale``; those of scale 0 are left out."""

    center: Array
    scale: Array
    length_scale: float
    beta: float

    @classmethod
    def fit(
        cls,
        points: Array,
        length_scale: LengthScale,
        beta: float,
        standardize: bool,
        weights: Array | None = None,
        keep_constant: bool = False,
    ) -> "SteinKernel":
        """Take the scales, and the length scale if it is "median", from the draws.

        With `keep_constant`, a coordinate that never moves gets scale 1, and so counts.
        """
        if standardize:
            masses = equal_weights(len(points)) if weights is None else weights
            center, scale = weighted_moments(points, masses)
            scale[scale == 0] = keep_constant
        else:
            center = np.median(points[space_evenly(len(points), _CENTER_DRAWS)], axis=0)
            scale = np.ones(points.shape[1])
        if length_scale == "median":
            size = _MEDIAN_DRAWS if weights is None else ROUGH_DRAWS
            rows = space_evenly(len(points), size)
            length_scale = _find_median_distance(
                safe_divide(points[rows] - center, scale),
                None if weights is None else weights[rows],
            )
        return cls(center=center, scale=scale, length_scale=float(length_scale), beta=float(beta))

    @property
    def dimension(self) -> int:
        return int(np.count_nonzero(self.scale))

    @property
    def unit(self) -> Array:
        """The length scale along each coordinate, in the draws' own units."""
        return self.scale * self.length_scale

    def rescale(self, points: Array, scores: Array) -> tuple[Array, Array]:
        """Express draws in units of the length scale, which multiplies the kernel by its square."""
        return safe_divide(points - self.center, self.unit), scores * self.unit

    def evaluate(self, points: Array, scores: Array, others: Array, other_scores: Array) -> Array:
        """Evaluate the kernel between two sets of draws."""
        x, s = map(np.ascontiguousarray, self.rescale(points, scores))
        y, t = (np.ascontiguousarray(part.T) for part in self.rescale(others, other_scores))
        values = np.empty((len(points), len(others)))
        _fill_matrix(x, s, y, t, self.dimension, self.beta, values)
        values /= self.length_scale**2
        return values


def _find_median_distance(points: Array, weights: Array | None) -> float:
    distances = pdist(points)
    if not distances.any():
        return 1.0
    if weights is not None:
        masses = np.outer(weights, weights)[np.triu_indices(len(weights), 1)] * (distances > 0)
        if masses.any():
            return float(np.quantile(distances, 0.5, weights=masses, method="inverted_cdf"))
    # When most pairs are repeats of one draw, the median of all is 0.
    return float(np.median(distances, overwrite_input=True) or np.median(distances[distances > 0]))


@jit_inline
def stein_value(squared: Any, cross: Any, inner: Any, dimension: Any, beta: Any) -> Any:
    """Evaluate k from |x - y|^2, (s - t).(x - y) and s.t, given as numbers or as lanes."""
    power, inverse = inverse_power(1 + squared, beta)
    bracket = dimension + cross - 2 * (beta + 1) * (squared * inverse)
    return power * (inner + 2 * beta * inverse * bracket)


@jit
def _fill_matrix(
    x: Array, s: Array, y: Array, t: Array, dimension: int, beta: float, values: Array
) -> None:
    """Write the kernel. `y` and `t` have a draw a column, so that the inner loops vectorise."""
    count = y.shape[1]
    squared = np.empty(count)
    cross = np.empty(count)
    inner = np.empty(count)
    for i in range(len(x)):
        for k in range(count):
            squared[k] = cross[k] = inner[k] = 0.0
        for j in range(len(y)):
            x_ij = x[i, j]
            s_ij = s[i, j]
            for k in range(count):
                gap = x_ij - y[j, k]
                squared[k] += gap * gap
                cross[k] += gap * (s_ij - t[j, k])
                inner[k] += s_ij * t[j, k]
        if beta == 0.5:  # as a constant it compiles to a vector square root, not a call to pow
            for k in range(count):
                values[i, k] = stein_value(squared[k], cross[k], inner[k], dimension, 0.5)
        else:
            for k in range(count):
                values[i, k] = stein_value(squared[k], cross[k], inner[k], dimension, beta)
