"""The search's kernel rows and its result, against dense matrices."""

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.spatial.distance import cdist

from pymc_stein import thin_array
from pymc_stein.draws.features import Features
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample
from pymc_stein.numerics.runtime import untracked
from pymc_stein.numerics.simd import pad_to_blocks
from pymc_stein.search import swaps
from pymc_stein.search.terms import JointTerm, QuantityShares, QuantityTerm, Shares
from tests.helpers import Mixture, must_call, stein_matrix

COUNT = 70
ROWS = np.arange(COUNT)


@pytest.fixture
def features(rng):
    points, scores = rng.normal(size=(2, COUNT, 4)) @ rng.normal(size=(4, 4))
    weights = rng.dirichlet(np.full(COUNT, 5))
    return Features(Sample(points, np.zeros(COUNT, int), scores), weights, True, untracked)


def matrix_of(term):
    rows = np.zeros((COUNT, pad_to_blocks(COUNT)), np.float32)
    for index, row in enumerate(rows):
        term.add_row(index, row)
    np.testing.assert_allclose(term.diagonal, np.diag(rows), atol=2e-3)
    return rows[:, :COUNT] - term.centering - term.centering[:, None]


def centred(matrix, weights):
    means = matrix @ weights
    matrix = matrix - means - means[:, None] + means @ weights
    return matrix / (np.diag(matrix) @ weights)


def standardized(features):
    gaps = features.sample.points - features.weights @ features.sample.points
    sd = np.sqrt(features.weights @ gaps**2)
    return gaps / sd, features.sample.scores * sd


@pytest.mark.parametrize("beta", [0.5, 0.8])
def test_the_joint_term_is_the_documented_kernel(features, beta):
    w, (x, s) = features.weights, standardized(features)
    root = sqrtm((x.T * w) @ x)
    x, s = x @ np.linalg.inv(root), s @ root
    stein = stein_matrix(x, s, 2.0, beta)
    expected = centred(-cdist(x, x), w) + 2 * centred(x @ x.T, w) + 3 * centred((x @ x.T) ** 2, w)
    expected += 4 * stein / (np.diag(stein) @ w)
    kernel = SteinKernel.fit(x, 2.0, beta, standardize=True)
    term = JointTerm(features, ROWS, Shares(energy=1, means=2, covariance=3, stein=4), kernel)
    np.testing.assert_allclose(matrix_of(term), expected, atol=3e-3)


def test_the_quantity_term_is_the_documented_kernel(features):
    w, (x, _) = features.weights, standardized(features)
    expected = 4 * centred(-cdist(x, x), w)
    for c in x.T:
        kernels = -abs(c - c[:, None]), np.outer(c**2, c**2)
        expected += sum(share * centred(k, w) for share, k in enumerate(kernels, 1)) / 4
    term = QuantityTerm([(features.parameters, QuantityShares(1, 2))], ROWS, 4.0, untracked)
    np.testing.assert_allclose(matrix_of(term), expected, atol=1e-4)


def test_swaps_end_where_no_single_swap_helps(features, rng):
    term = QuantityTerm([(features.parameters, QuantityShares(1, 1))], ROWS, 1.0, untracked)
    matrix, costs, subset = matrix_of(term), rng.random(COUNT), swaps.Subset([term], unique=True)
    subset.add_cost(slice(None), costs)
    for _ in range(10):
        subset.add_best()
    while subset.swap(range(10)):
        pass

    def objective(rows):
        return matrix[np.ix_(rows, rows)].sum() + costs[rows].sum()

    chosen = subset.chosen
    others = set(ROWS) - set(chosen)
    rivals = [objective([*chosen[:i], j, *chosen[i + 1 :]]) for i in range(10) for j in others]
    assert objective(chosen) <= min(rivals) + 1e-4


def test_a_subset_too_large_to_keep_its_rows_is_nearly_as_good(rng, monkeypatch):
    x = rng.normal(size=(3000, 3))
    monkeypatch.setattr(swaps, "_KEPT_BYTES", 2**17)
    kept = x[thin_array(x, -x, 100)]
    np.testing.assert_allclose(kept.mean(axis=0), 0, atol=0.015)
    np.testing.assert_allclose(kept.std(axis=0), 1, atol=0.02)


def test_both_regularisers_take_part(rng):
    mixture, ratios = Mixture(offset=2, left=0.5), []
    for _ in range(8):  # in one run, a single draw more or less on the saddle decides
        arrays = mixture.at(mixture.draw(rng, 2000))
        usual = thin_array(**arrays, draws=100)
        steeper = thin_array(**arrays | {"hessian_diag": 100 * arrays["hessian_diag"]}, draws=100)
        laplacians = np.maximum(arrays["hessian_diag"], 0).sum(axis=1)
        ratios.append(laplacians[steeper].sum() / laplacians[usual].sum())
    assert np.mean(ratios) < 0.95
    higher = thin_array(**arrays, draws=100, entropy_weight=10)
    assert arrays["logp"][higher].mean() > arrays["logp"][usual].mean() + 0.1


def test_the_result_does_not_depend_on_threads(rng, monkeypatch):
    x = rng.normal(size=(1000, 6))
    alone = thin_array(x, -x, 80)
    monkeypatch.setattr("pymc_stein.search.anchored.BYTES_A_THREAD", 1)
    monkeypatch.setattr("pymc_stein.search.anchored.MOST_THREADS", 2)
    with must_call(swaps, "share_out"):
        np.testing.assert_array_equal(thin_array(x, -x, 80), alone)


def test_a_whitened_copy_too_large_to_keep_changes_nothing(rng, monkeypatch):
    x = rng.normal(size=(1000, 6))
    expected = thin_array(x, -x, 80)
    monkeypatch.setattr("pymc_stein.draws.features._KEPT_BYTES", 0)
    np.testing.assert_array_equal(thin_array(x, -x, 80), expected)
