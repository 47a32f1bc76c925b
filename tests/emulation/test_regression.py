import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from pymc_stein.emulation import ridge
from pymc_stein.emulation.emulator import Emulator, Run, resample_in_place
from pymc_stein.emulation.errors import ErrorBars, summarize
from pymc_stein.emulation.ridge import select_coordinates
from tests.helpers import autoregressive

LEVELS = np.array([0.05, 0.95])


def run_of(points, chains=4):
    count = len(points)
    chain = np.arange(count) * chains // count
    return Run(coordinates=points, chain=chain, weights=np.full(count, 1 / count))


def test_the_matern_kernel_against_its_definition(rng):
    points, others = rng.normal(size=(2, 40, 3)) * np.geomspace(0.01, 50, 40)[:, None]
    distances = 5**0.5 * cdist(points, others) / 3
    expected = 2**-1.5 / gamma(2.5) * distances**2.5 * kv(2.5, distances)
    found = ridge.matern(points, others) - points @ others.T
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("kernel", [ridge.linear, ridge.quadratic, ridge.cubic, ridge.matern])
def test_held_out_predictions_are_those_of_fits_without_the_draw(rng, monkeypatch, kernel):
    monkeypatch.setattr(ridge, "_RIDGES", np.array([0.1]))
    points, targets = rng.normal(size=(12, 2)), rng.normal(size=12)
    fit = ridge.Ridge(kernel, points, np.arange(12)).fit(targets)
    for left_out in range(12):
        rows = np.delete(np.arange(12), left_out)
        matrix = kernel(points, points[rows]) + 10
        solved = np.linalg.solve(matrix[rows] + 0.1 * np.eye(11), targets[rows] - targets.mean())
        assert fit.held_out[left_out] == pytest.approx(targets.mean() + matrix[left_out] @ solved)


def test_lines_squares_and_products_are_found_among_many(rng):
    x = rng.normal(size=(100, 80))
    targets = x[:, 5] + 0.5 * x[:, 17] ** 2 + 0.7 * x[:, 40] * x[:, 63] + rng.normal(0, 0.05, 100)
    assert set(select_coordinates(x, targets).columns[:4]) == {5, 17, 40, 63}


def test_the_search_does_not_make_noise_look_predictable(rng):
    emulator = Emulator(run_of(rng.normal(size=(400, 150))), np.arange(100))
    fits = [emulator.fit(rng.normal(size=100)).r_squared for _ in range(40)]
    assert np.mean(fits) < 0.02


def test_more_values_than_are_fitted(rng):
    points = rng.normal(size=(2000, 2))
    emulator = Emulator(run_of(points), np.arange(600))
    emulation = emulator.fit(np.sin(points[:600, 0]))
    np.testing.assert_allclose(emulation.held_out[512:], emulation.predictions[512:600], 1e-9)
    assert np.std(emulation.predictions[600:] - np.sin(points[600:, 0])) < 0.01
    assert emulator.fit(1.0 * (np.arange(600) == 550)).r_squared <= 0


def test_figures_against_numpy(rng):
    for count in (5, 21, 100):
        x = rng.normal(size=(3, count))
        expected = [x.mean(1), x.std(1, ddof=1), *np.quantile(x, LEVELS, axis=1)]
        np.testing.assert_allclose(summarize(x, LEVELS), expected)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.8])
def test_with_every_draw_kept_the_error_is_the_runs_own(rng, correlation):
    """The variance of the mean of an AR(1) series is (1 + r) / (1 - r) over its length."""
    errors = []
    for _ in range(3):
        run = run_of(autoregressive(rng, (4, 1000), correlation).reshape(-1, 1))
        rows = rng.permutation(4000)
        emulation = Emulator(run, rows).fit(run.coordinates[rows, 0])
        errors.append(ErrorBars(run, LEVELS)(emulation)[0])
    expected = ((1 + correlation) / (1 - correlation) / 4000) ** 0.5
    assert np.mean(errors) == pytest.approx(expected, rel=0.12)


def test_resampling_follows_the_weights_and_moves_few_rows(rng):
    weights = rng.gamma(2, size=1000) * (np.arange(1000) >= 100)
    rows = resample_in_place(weights, np.arange(1000) == 3)
    copies = np.bincount(rows, minlength=1000)
    assert rows[3] == 3
    assert np.all(abs(copies - 1000 * weights / weights.sum()) < 2)
    assert np.all(rows[copies > 0] == np.flatnonzero(copies))
