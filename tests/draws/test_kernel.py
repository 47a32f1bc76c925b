import numpy as np
import pytest
import sympy
from scipy.spatial.distance import pdist

from pymc_stein.draws.kernel import SteinKernel
from tests.helpers import stein_matrix


@pytest.mark.parametrize("beta", [0.5, 0.2])
def test_kernel_equals_symbolic_derivative(rng, beta):
    x, y, s, t = (sympy.symbols(f"{letter}:3") for letter in "xyst")
    base = (1 + sum((a - b) ** 2 for a, b in zip(x, y, strict=True)) / 1.7**2) ** -beta
    stein = sum(
        base.diff(x[j], y[j]) + s[j] * base.diff(y[j]) + t[j] * base.diff(x[j]) + s[j] * t[j] * base
        for j in range(3)
    )
    points, scores = rng.normal(size=(2, 6, 3))
    expected = sympy.lambdify([x, y, s, t], stein)(
        points.T[..., None], points.T, scores.T[..., None], scores.T
    )
    kernel = SteinKernel.fit(points, 1.7, beta, standardize=False)
    np.testing.assert_allclose(
        kernel.evaluate(points, scores, points, scores), expected, rtol=1e-11
    )
    np.testing.assert_allclose(stein_matrix(points, scores, 1.7, beta), expected, rtol=1e-11)


def test_median_length_scale(rng):
    points = rng.normal(size=(300, 3)) * [1, 10, 100]
    kernel = SteinKernel.fit(points, "median", 0.5, standardize=True)
    assert kernel.length_scale == pytest.approx(np.median(pdist(points / points.std(axis=0))))


def test_median_length_scale_survives_mostly_repeated_draws():
    points = np.array([[0.0]] * 20 + [[3.0]])
    assert SteinKernel.fit(points, "median", 0.5, standardize=False).length_scale == 3
