import numpy as np
import pytest
import sympy
from scipy.spatial.distance import cdist, pdist

from pymc_stein.core.kernel import SteinKernel
from pymc_stein.core.runtime import untracked
from pymc_stein.core.sample import first_occurrences
from pymc_stein.core.search.anchor_term import Anchor, AnchorTerm
from pymc_stein.core.search.stein_term import SteinTerm, padded_size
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
    np.testing.assert_allclose(kernel.matrix(points, scores, points, scores), expected, rtol=1e-11)
    np.testing.assert_allclose(stein_matrix(points, scores, 1.7, beta), expected, rtol=1e-11)


def rows_of(term, count):
    rows = np.zeros((count, padded_size(count)), np.float32)
    for index, row in enumerate(rows):
        term.add_row(index, 1.0, row)
    return rows[:, :count]


@pytest.mark.parametrize("beta", [0.5, 0.8])
def test_packed_rows_are_close_to_the_kernel(rng, beta):
    points, scores = rng.normal(size=(2, 45, 7))
    term = SteinTerm(SteinKernel.fit(points, 2.0, beta, standardize=False), points, scores)
    expected = 4 * stein_matrix(points, scores, 2.0, beta)
    np.testing.assert_allclose(rows_of(term, 45), expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(term.diagonal, np.diag(expected))


def test_anchor_rows_equal_the_documented_kernel(rng):
    x, weights = rng.normal(size=(50, 4)).astype(np.float32), rng.dirichlet(np.ones(50))

    def centred(matrix):
        means = matrix @ weights
        matrix = matrix - means - means[:, None] + means @ weights
        return matrix / (np.diag(matrix) @ weights)

    expected = centred(-cdist(x, x)) + 0.3 * centred(-cdist(x, x, "cityblock"))
    expected += 0.3 * np.mean([centred(np.outer(column**2, column**2)) for column in x.T], axis=0)
    term = AnchorTerm(Anchor(x, weights, np.arange(50), 4, untracked), np.arange(50))
    np.testing.assert_allclose(rows_of(term, 50), expected, atol=1e-4)
    np.testing.assert_allclose(term.diagonal, np.diag(expected), atol=1e-4)


def test_median_length_scale(rng):
    points = rng.normal(size=(300, 3)) * [1, 10, 100]
    kernel = SteinKernel.fit(points, "median", 0.5, standardize=True)
    assert kernel.length_scale == pytest.approx(np.median(pdist(points / points.std(axis=0))))


def test_median_length_scale_survives_mostly_repeated_draws():
    points = np.array([[0.0]] * 20 + [[3.0]])
    assert SteinKernel.fit(points, "median", 0.5, standardize=False).length_scale == 3


def test_first_occurrences_match_numpy(rng):
    points = rng.integers(-2, 3, (3000, 4)) * rng.choice([-1.0, 1.0], (3000, 4))
    _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(first_occurrences(points), first[inverse])
