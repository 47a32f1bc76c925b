import numpy as np
from scipy.spatial.distance import cdist

from pymc_stein.draws.geometry import mean_distances, mean_gaps


def test_mean_distances_equal_scipy(rng):
    x, weights = rng.normal(size=(900, 3)), rng.dirichlet(np.ones(900))
    np.testing.assert_allclose(mean_distances(x, weights), cdist(x, x) @ weights)
    x = x.astype(np.float32)
    np.testing.assert_allclose(mean_distances(x, weights), cdist(x, x) @ weights, rtol=1e-5)
    np.testing.assert_allclose(mean_gaps(x.T, weights).sum(0), cdist(x, x, "cityblock") @ weights)
