"""Predictions and contrasts, on posteriors whose exact draws and moments are known."""

import numpy as np
import pytest

from pymc_stein import summary, thin_array
from tests.helpers import caught, dataset, naive_errors, scalar_errors


class Line:
    """A trend on calendar years with known noise: a straight ridge, of correlation 0.99996."""

    design = np.column_stack([np.ones(60), np.arange(1960.0, 2020)])
    precision = design.T @ design

    def draw(self, rng, size):
        root = np.linalg.cholesky(np.linalg.inv(self.precision))
        return np.hstack([rng.normal(size=(size, 2)) @ root.T, rng.normal(size=(size, 1))])

    def at(self, x):
        scores = -np.hstack([x[:, :2] @ self.precision, x[:, 2:]])
        return {"points": x, "scores": scores, "logp": (x * scores).sum(axis=1) / 2}

    def predict(self, x):
        return x[:, :2] @ self.design[::6].T


class Curve:
    """b - a^2 is known to within 0.05, so the ridge is a parabola."""

    def draw(self, rng, size):
        a = rng.normal(size=size)
        return np.column_stack([a, a**2 + rng.normal(0, 0.05, size)])

    def at(self, x):
        a, pull = x[:, 0], -self.predict(x)[:, 0] / 0.05**2
        logp = -(a**2 + (0.05 * pull) ** 2) / 2
        return {"points": x, "scores": np.column_stack([-a - 2 * a * pull, pull]), "logp": logp}

    def predict(self, x):
        return x[:, 1:] - x[:, :1] ** 2


def ratios(rng, draw, choose, quantities, size=100, runs=5):
    """Return the mean, sd and cdf ratios, and the worst quantity's coverage."""
    reference = quantities(draw(rng, 50_000))
    ours, naive, covered = 0, 0, 0
    for _ in range(runs):
        x = draw(rng, 4000)
        kept = quantities(x[choose(x)])
        ours += scalar_errors(kept, reference)
        naive += naive_errors(quantities(x), size, reference)
        lower, upper = np.quantile(kept, [0.05, 0.95], axis=0)
        covered += ((lower < reference) & (reference < upper)).mean(axis=0) / runs
    return *ours / naive, covered.min()


@pytest.mark.parametrize("ridge", [Line(), Curve()], ids=["straight", "curved"])
@pytest.mark.parametrize("size", [100, 300])
def test_predictions_across_a_ridge(rng, ridge, size):
    mean, sd, cdf, coverage = ratios(
        rng, ridge.draw, lambda x: thin_array(**ridge.at(x), draws=size), ridge.predict, size
    )
    assert max(mean, cdf) <= 0.25
    assert sd <= 0.1
    assert 0.87 <= coverage <= 0.92


@pytest.mark.grid
@pytest.mark.parametrize("dimension", [3, 30])
@pytest.mark.parametrize("gradient", ["used", "unused", "absent"])
def test_contrasts_beat_evenly_spaced_draws(rng, dimension, gradient):
    axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    root = np.geomspace(1, 1e-3, dimension)[:, None] * axes
    inverse, directions = np.linalg.inv(root), rng.normal(size=(dimension, 40))

    def choose(x):
        scores = None if gradient == "absent" else -x @ inverse @ inverse.T
        return thin_array(x, scores, 100, debias=gradient == "used")

    def draw(rng, size):
        return rng.normal(size=(size, dimension)) @ root

    assert max(ratios(rng, draw, choose, lambda x: x @ inverse @ directions, runs=3)[:3]) < 0.6


def test_narrow_directions_are_found_with_more_parameters_than_draws(rng):
    directions = np.linalg.qr(rng.normal(size=(700, 5)))[0]
    exact, ours, naive = rng.normal(size=(20_000, 5)), 0, 0
    for _ in range(6):  # five quantities in one run say little
        z = rng.normal(size=(600, 700))
        within = z @ directions @ directions.T
        x, scores = z - 0.99 * within, -(z + 99 * within)
        ours += scalar_errors(z[thin_array(x, scores, 50)] @ directions, exact)
        naive += naive_errors(z @ directions, 50, exact)
    assert (ours / naive).max() < 0.6


def test_means_of_a_hundred_draws_beat_the_whole_run(rng):
    line, kept, whole = Line(), 0, 0
    for _ in range(10):
        x = line.draw(rng, 4000)
        values = np.hstack([x, line.predict(x)])
        values /= values.std(axis=0)
        kept += np.square(values[thin_array(**line.at(x), draws=100)].mean(axis=0)).sum()
        whole += np.square(values.mean(axis=0)).sum()
    assert whole > 3 * kept


def test_equivalent_draws_expose_a_subset_that_hugs_the_crest(rng):
    line = Line()
    x = line.draw(rng, 4000)
    level = line.predict(x).mean(axis=1)
    crest = np.flatnonzero(abs(level) < 0.4 * level.std())
    with caught():
        kept = x[crest[thin_array(x[crest], None, 100, debias=False)]]
    np.testing.assert_allclose(kept.std(axis=0), x.std(axis=0), rtol=0.07)
    assert summary(dataset(1, x=kept), dataset(x=x)).attrs["equivalent_draws"] < 100


@pytest.mark.grid
@pytest.mark.parametrize("dimension", [10, 60])
def test_a_focus_gains_much_and_costs_little(rng, dimension):
    def draw(rng, size):
        return rng.normal(size=(size, dimension))

    def focus(x):
        return np.column_stack(
            [x[:, 0] * x[:, 1], np.tanh(x[:, 2:].mean(axis=1)), x[:, 3] ** 2 + x[:, 4]]
        )

    def judge(quantities, focused):
        def choose(x):
            return thin_array(x, -x, 100, focus=focus(x) if focused else None)

        return np.array(ratios(np.random.default_rng(0), draw, choose, quantities)[:3])

    assert judge(focus, focused=True).max() <= 0.15
    with_focus, without = (judge(lambda x: x, focused) for focused in (True, False))
    assert with_focus.max() < 1
    assert with_focus[2] <= 1.25 * without[2]
