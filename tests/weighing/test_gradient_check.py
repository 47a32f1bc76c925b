"""A slip in one coordinate's score shows, whatever the others do. Rough arithmetic does not."""

import numpy as np
import pytest

from pymc_stein.draws.sample import Sample
from pymc_stein.weighing.obstacles import check_gradient

COUNT = 1000


def beside_kinks(rng, width):
    def evaluate(x):
        logp = -(x[:, 0] ** 2) / 2 - abs(x[:, 1:]).sum(axis=1)
        return logp, np.c_[-x[:, 0], -np.sign(x[:, 1:])]

    return np.c_[rng.normal(size=COUNT), rng.laplace(size=(COUNT, width))], evaluate


def in_a_funnel(rng, width):
    def evaluate(x):
        height, spreads = x[:, 0], x[:, 1:]
        scaled = spreads * np.exp(-height)[:, None]
        squares = np.vecdot(spreads, scaled) / 2
        logp = -(height**2) / 18 - width * height / 2 - squares
        return logp, np.c_[-height / 9 - width / 2 + squares, -scaled]

    height = rng.normal(0, 3, (COUNT, 1))
    return np.c_[height, np.exp(height / 2) * rng.normal(size=(COUNT, width))], evaluate


def is_rejected(points, evaluate, factor=1.0):
    def slipped(x):
        logp, scores = evaluate(x)
        return logp, scores * np.r_[factor, np.ones(x.shape[1] - 1)]

    logp, scores = slipped(points)
    sample = Sample(points=points, chain=np.zeros(COUNT, int), scores=scores, logp=logp)
    return check_gradient(sample, slipped, np.finfo(float).eps) > 1


@pytest.mark.parametrize("target", [beside_kinks, in_a_funnel])
@pytest.mark.parametrize("width", [1, 30, 300])
def test_a_slip_is_not_hidden(rng, target, width):
    for _ in range(5):
        points, evaluate = target(rng, width)
        assert not is_rejected(points, evaluate)
        assert is_rejected(points, evaluate, 1.03)
        assert is_rejected(points, evaluate, 0.5)


@pytest.mark.parametrize("size", [1e-7, 1e-6, 1e-5, 1e-4])
def test_a_rough_log_density_is_no_slip(rng, size):
    def exact(x):
        return -np.vecdot(x, x) / 2

    for rough in (
        lambda x: exact(x) + size * np.sin(1e9 * x.sum(axis=1)),
        lambda x: np.round(exact(x) / size) * size,
        lambda x: exact(np.round(x / size) * size),
    ):
        assert not is_rejected(rng.normal(size=(COUNT, 3)), lambda x, f=rough: (f(x), -x))
