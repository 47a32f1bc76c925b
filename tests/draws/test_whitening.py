import numpy as np
import pytest

from pymc_stein.draws.geometry import Whitening


def test_full_whitening_gives_the_identity_covariance(rng):
    x, weights = (
        rng.normal(size=(500, 6)) @ rng.normal(size=(6, 6)) + 7,
        rng.dirichlet(np.ones(500)),
    )
    whitened = Whitening.fit(x, weights).apply(x)
    np.testing.assert_allclose(np.cov(whitened.T, aweights=weights, ddof=0), np.eye(6), atol=1e-9)


@pytest.mark.parametrize(("count", "width"), [(400, 5), (60, 100)], ids=["full", "too wide"])
def test_scores_and_axis_units_follow_the_change_of_coordinates(rng, count, width):
    x, s = rng.normal(size=(2, count, width)) @ rng.normal(size=(width, width))
    whitening = Whitening.fit_affordable(x, np.full(count, 1 / count))
    jacobian = whitening.apply(whitening.center + np.eye(width))
    np.testing.assert_allclose(whitening.apply_to_scores(s) @ jacobian.T, s, atol=1e-8)
    np.testing.assert_allclose(np.linalg.norm(jacobian, axis=1) * whitening.axis_units, 1)
    assert whitening.dimension == width


def test_exact_constraints_are_left_out(rng):
    x = np.hstack([rng.dirichlet(np.ones(4), 300), np.ones((300, 1))])
    whitening = Whitening.fit(x, np.full(300, 1 / 300))
    assert whitening.dimension == 3
    assert whitening.apply(x).var(axis=0).sum() == pytest.approx(3)
