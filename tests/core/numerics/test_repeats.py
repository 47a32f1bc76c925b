import numpy as np

from pymc_stein.core.numerics.repeats import first_occurrences


def test_first_occurrences_match_numpy(rng):
    points = rng.integers(-2, 3, (3000, 4)) * rng.choice([-1.0, 1.0], (3000, 4))
    _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(first_occurrences(points), first[inverse])
