"""The two published methods, against their authors' packages and a dense reference."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.spatial.distance import pdist
from stein_thinning.thinning import thin

from pymc_stein import ksd_array, thin_array
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import Settings
from pymc_stein.numerics.runtime import untracked
from pymc_stein.selection import select
from tests.helpers import Mixture, dense_greedy, must_call, stein_matrix

AS_PUBLISHED = {"standardize": False, "unique": False}


def test_example_worked_on_paper():
    # A standard normal, x = (-1, 0, 2), s = -x, length scale 1. Then k(x, x) = 1 + x^2 = (2, 1, 5),
    # k(-1, 0) = -0.5303, k(0, 2) = -0.4830 and k(-1, 2) = -0.9708.
    #   step 1: (2, 1, 5)                 -> draw 1
    #   step 2: (0.939, 3, 4.034)         -> draw 0
    #   step 3: (4.939, 1.939, 2.092)     -> draw 1 again, or draw 2 if it must be new
    x = np.array([[-1.0], [0.0], [2.0]])
    options = {"length_scale": 1, "standardize": False}
    assert thin_array(x, -x, 3, method="stein", unique=False, **options).tolist() == [1, 0, 1]
    assert thin_array(x, -x, 3, method="stein", **options).tolist() == [1, 0, 2]
    total = 8 - 2 * (0.5303 + 0.4830 + 0.9708)
    assert ksd_array(x, -x, **options) == pytest.approx(np.sqrt(total) / 3, abs=1e-4)
    # A Laplacian of 2 at draw 1 and an entropy term of t x^2 / 6 make it
    #   step 1: (2.167, 3, 5.667)         -> draw 0
    #   step 2: (6.333, 1.939, 4.392)     -> draw 1
    #   step 3: (5.439, 3.939, 4.092)     -> draw 1
    extras = {"logp": -(x[:, 0] ** 2) / 2, "hessian_diag": [[-1], [2], [-1]], "unique": False}
    assert thin_array(x, -x, 3, method="regularized", **extras, **options).tolist() == [0, 1, 1]


@pytest.mark.parametrize("dimension", [2, 9])
def test_indices_equal_kernax(rng, dimension):
    import jax
    import kernax
    from kernax.utils import laplace_log_p_softplus

    mixture = Mixture(offset=2, left=0.3, dimension=dimension)
    arrays = mixture.at(mixture.draw(rng, 900))
    with jax.enable_x64():
        x, scores, logp = (jax.numpy.asarray(arrays[key]) for key in ("points", "scores", "logp"))

        def log_density(point):
            squared = ((point - mixture.centers) ** 2).sum(axis=1)
            return jax.nn.logsumexp(np.log(mixture.weights) - squared / 2)

        laplacian = laplace_log_p_softplus(x, log_density)
        expected = {
            "stein": kernax.SteinThinning(x, scores)(120),
            "regularized": kernax.RegularizedSteinThinning(x, logp, scores, laplacian)(120),
        }
    for method, indices in expected.items():
        ours = thin_array(**arrays, draws=120, method=method, **AS_PUBLISHED)
        np.testing.assert_array_equal(ours, indices)


def test_indices_equal_stein_thinning(rng):
    arrays = Mixture(dimension=4).at(Mixture(dimension=4).draw(rng, 2500))
    expected = thin(arrays["points"], arrays["scores"], 150, False, preconditioner="2.25")
    ours = thin_array(**arrays, draws=150, method="stein", length_scale=1.5, **AS_PUBLISHED)
    np.testing.assert_array_equal(ours, expected)


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_equal_the_dense_float64_search(seed):
    rng = np.random.default_rng(seed)
    count, dimension = rng.integers(40, 400), rng.choice([1, 2, 3, 17, 70])
    scale = 10.0 ** rng.uniform(-7, 7) * 10.0 ** rng.uniform(-2, 2, dimension)
    z = rng.standard_t(rng.choice([1, 30]), (count, dimension))
    x, s = (z + rng.choice([0, 1e6])) * scale, (rng.normal(0, 0.3, z.shape) - z) / scale
    logp, hessian = rng.normal(size=count), rng.normal(-1, 1, z.shape) / scale**2
    beta, unique, standardize = rng.choice([0.5, 0.25]), bool(seed % 2), bool(seed % 4 // 2)
    options = {"beta": beta, "unique": unique, "standardize": standardize}
    ours = thin_array(x, s, 40, logp=logp, hessian_diag=hessian, method="regularized", **options)

    unit = x.std(axis=0) if standardize else 1
    x, s, laplacian = (x - x[0]) / unit, s * unit, np.maximum(hessian * unit**2, 0).sum(axis=1)
    matrix = stein_matrix(x, s, np.median(pdist(x)), beta)
    assert ours.tolist() == dense_greedy(matrix, 40, laplacian, logp / 40, unique)


@pytest.mark.parametrize("trouble", ["near ties", "far modes", "huge scores", "huge points"])
def test_what_sixteen_bits_cannot_resolve_is_still_exact(rng, trouble):
    x = rng.normal(size=(200, 2))
    if trouble == "near ties":
        x = np.tile(x[:20], (10, 1)) + 1e-9 * rng.normal(size=x.shape)
    s = -x
    if trouble == "far modes":
        x[:80] += 1e6
    elif trouble == "huge scores":
        s[::7] *= 10.0 ** rng.integers(10, 60, (29, 1))
    elif trouble == "huge points":
        x[::7] *= 10.0 ** rng.integers(10, 60, (29, 1))
    ours = thin_array(x, s, 190, method="stein", length_scale=1, standardize=False)
    assert ours.tolist() == dense_greedy(stein_matrix(x, s, 1), 190, unique=True)


@pytest.mark.parametrize("method", ["regularized", "anchored"])
def test_lazy_laplacian_gives_the_same_rows_from_few_hessians(rng, method):
    mixture, calls = Mixture(offset=2, left=0.5), set()
    arrays = mixture.at(mixture.draw(rng, 4000))

    def hessian(rows, planned):
        calls.update(rows)
        return arrays["hessian_diag"][rows]

    sample = Sample(chain=np.zeros(4000, int), **{**arrays, "hessian_diag": hessian})
    lazy = select(sample, Settings(draws=100, method=method), untracked)
    np.testing.assert_array_equal(lazy.rows, thin_array(**arrays, draws=100, method=method))
    assert len(calls) < 600


def test_pathology_one_mode_shares():
    mixture, shares = Mixture(), {"stein": [], "regularized": []}
    for seed in range(20):
        arrays = mixture.at(mixture.draw(np.random.default_rng(seed), 3000))
        for method, values in shares.items():
            rows = thin_array(**arrays, draws=300, method=method, **AS_PUBLISHED)
            values.append(np.mean(arrays["points"][rows, 0] < 0))
    # The paper's means, within three standard errors of its sds.
    assert np.mean(shares["stein"]) == pytest.approx(0.53, abs=3 * 0.08 / np.sqrt(20))
    assert np.mean(shares["regularized"]) == pytest.approx(0.11, abs=3 * 0.03 / np.sqrt(20))


def test_pathology_two_saddle_points():
    mixture, shares = Mixture(offset=2, left=0.5), {"stein": [], "regularized": [], "anchored": []}
    for seed in range(5):
        arrays = mixture.at(mixture.draw(np.random.default_rng(seed), 3000))
        for method, values in shares.items():
            options = {} if method == "anchored" else AS_PUBLISHED
            rows = thin_array(**arrays, draws=300, method=method, **options)
            values.append(np.mean(np.abs(arrays["points"][rows, 0]) < 0.5))
    assert np.mean(shares["stein"]) > 0.12
    assert np.mean(shares["regularized"]) < 0.01
    assert np.mean(shares["anchored"]) == pytest.approx(0.0606, abs=0.015)


@pytest.mark.parametrize("size", [1, 10, 60])
def test_greedy_ksd_obeys_the_papers_bound(rng, size):
    mixture = Mixture(offset=1.2, left=0.4)
    arrays = mixture.at(rng.uniform(-1, 2, (60, 2)))
    matrix = stein_matrix(arrays["points"], arrays["scores"], 1)
    best = minimize(
        lambda w: (w @ matrix @ w, 2 * matrix @ w),
        np.full(60, 1 / 60),
        jac=True,
        bounds=[(0, 1)] * 60,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    ).fun
    worst = matrix.diagonal().max() + np.maximum(arrays["hessian_diag"], 0).sum(axis=1).max()
    bound = best + (1 + np.log(size)) / size * worst + 2 / size * np.abs(arrays["logp"]).max()
    rows = thin_array(**arrays, draws=size, method="regularized", length_scale=1, **AS_PUBLISHED)
    assert best - 1e-6 <= matrix[np.ix_(rows, rows)].mean() <= bound


def test_indices_do_not_depend_on_the_thread_count(rng, monkeypatch):
    arrays = Mixture(dimension=5).at(Mixture(dimension=5).draw(rng, 5000))
    alone = thin_array(**arrays, draws=200, method="regularized")
    monkeypatch.setattr("pymc_stein.search.published.BYTES_A_THREAD", 1)
    for threads in (2, 7):
        monkeypatch.setattr("pymc_stein.search.published.MOST_THREADS", threads)
        with must_call(ThreadPoolExecutor, "submit"):
            shared = thin_array(**arrays, draws=200, method="regularized")
        np.testing.assert_array_equal(shared, alone)
