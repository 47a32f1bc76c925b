import numpy as np

from pymc_stein.numerics.rows import find_first_copies


def test_first_occurrences_match_numpy(rng):
    points = rng.integers(-2, 3, (3000, 4)) * rng.choice([-1.0, 1.0], (3000, 4))
    _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(find_first_copies(points), first[inverse])


def test_nan_equals_nan_whatever_its_sign():
    points = np.array([[np.nan, 1], [0, np.nan], [-np.nan, 1], [0, -np.nan], [np.nan, 2]])
    assert find_first_copies(points).tolist() == [0, 1, 0, 1, 4]
