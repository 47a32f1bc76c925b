import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist
from threadpoolctl import threadpool_limits

from pymc_stein import SteinWarning, energy_distance, ksd_array, thin_array
from tests.helpers import Mixture, error_ratio, stein_matrix

METHODS = ["anchored", "regularized", "stein"]
X = np.random.default_rng(0).normal(size=(50, 2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_invariants(method, seed):
    rng = np.random.default_rng(seed)
    mixture = Mixture(offset=1.5, dimension=(1, 2, 5, 20, 80)[seed])
    arrays = mixture.at(mixture.draw(rng, 1200).reshape(4, 300, -1))
    before = {name: values.copy() for name, values in arrays.items()}

    def thin(**changes):
        return thin_array(**(arrays | changes), draws=50, method=method).tolist()

    expected = thin()
    unit = 10.0 ** rng.uniform(-7, 7, arrays["points"].shape[-1])
    assert expected == thin(logp=arrays["logp"] - 1e5)
    rescaled = thin(
        points=(arrays["points"] + 1000) * unit,
        scores=arrays["scores"] / unit,
        hessian_diag=arrays["hessian_diag"] / unit**2,
    )
    # Other values may be another fit from the same seed, so the default shuffles them otherwise.
    for block in (slice(12), slice(12, 25), slice(25, None)):
        assert set(expected[block]) == set(rescaled[block])
    assert (expected == rescaled) == (method != "anchored")
    assert expected == thin(**{k: v.reshape(1200, *v.shape[2:]) for k, v in arrays.items()})
    with threadpool_limits(4):
        assert expected == thin()
    np.testing.assert_equal(arrays, before)


@pytest.mark.parametrize(
    ("count", "size"), [(1, 1), (40, 40), (500, 100), (2500, 250), (12_000, 1000)]
)
def test_default_size(rng, count, size):
    x = rng.normal(size=(count, 2))
    assert len(set(thin_array(x, -x, None, method="stein"))) == size


@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_a_handful_of_draws(count):
    assert sorted(thin_array(X[:count], -X[:count], count, debias=False)) == list(range(count))
    line = np.linspace(-1.5, 1.5, count)[:, None]
    (kept,) = thin_array(line, -line, 1)
    assert (abs(line[kept, 0]) < 1.5) == (count > 2)  # an end only if there is nothing else


def test_default_size_stops_at_the_distinct_draws():
    x = np.repeat(X, 10, axis=0)
    assert sorted(thin_array(x, -x, None, method="stein")) == list(range(0, 500, 10))
    with pytest.raises(ValueError, match="only 50 distinct draws"):
        thin_array(x, -x, 51)


def test_read_only_strided_and_float32_arrays(rng):
    x = rng.normal(size=(2, 600)).astype(np.float32).T[::2]
    wide = np.array(x, float, order="C")
    expected = thin_array(wide, -wide, 20)
    wide.flags.writeable = False
    np.testing.assert_array_equal(thin_array(x, -x, 20), expected)
    np.testing.assert_array_equal(thin_array(wide, (-x).tolist(), 20), expected)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws must be at least 1"),
        ({"draws": 51}, ValueError, "only 50 draws"),
        ({"draws": 0.1}, TypeError, "whole number"),
        ({"method": "best"}, ValueError, "Unknown method 'best'. Choose from 'anchored'"),
        ({"points": X[:, 0]}, ValueError, "add an axis"),
        ({"points": X[:0]}, ValueError, "not be empty"),
        ({"points": X * 1j}, TypeError, "real numbers"),
        ({"points": X * np.nan}, ValueError, "50 of 50 draws have a NaN .* in points"),
        ({"scores": X.T}, ValueError, r"scores must have shape \(50, 2\)"),
        ({"scores": None, "method": "stein"}, ValueError, "needs scores"),
        ({"logp": X}, ValueError, r"logp must have shape \(50,\)"),
        ({"method": "regularized", "logp": X[:, 0]}, ValueError, "needs hessian_diag"),
        ({"method": "regularized", "hessian_diag": X}, ValueError, "needs logp"),
        ({"method": "stein", "debias": False}, ValueError, "debias=False needs"),
        ({"method": "stein", "entropy_weight": 1}, ValueError, "no entropy term"),
        ({"length_scale": "mean"}, ValueError, "length_scale"),
        ({"length_scale": 0}, ValueError, "length_scale"),
        ({"beta": 1}, ValueError, "beta"),
        ({"entropy_weight": np.nan}, ValueError, "entropy_weight"),
        ({"points": np.broadcast_to(0.0, (10**9, 10**4))}, MemoryError, "need about .* GiB"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        thin_array(**{"points": X, "scores": -X, "draws": 5, **changes})


@pytest.mark.parametrize("method", ["anchored", "stein"])
def test_non_finite_draws_are_left_out_and_counted(rng, method):
    x = rng.normal(size=(300, 2))
    scores = -x
    x[0], scores[1], scores[2] = np.nan, np.inf, np.nan
    with pytest.warns(SteinWarning, match="3 of 300 draws") as records:
        rows = thin_array(x, scores, 20, method=method)
    np.testing.assert_array_equal(rows, 3 + thin_array(x[3:], scores[3:], 20, method=method))
    assert records[0].filename == __file__


def test_a_constant_coordinate_is_ignored_aloud(rng):
    x = np.column_stack([rng.normal(size=(2000, 2)), np.full(2000, 0.1)])
    with pytest.warns(SteinWarning, match="never move.*column 2"):
        rows = thin_array(x, -x, 50, method="stein")
    np.testing.assert_array_equal(rows, thin_array(x[:, :2], -x[:, :2], 50, method="stein"))
    with pytest.warns(SteinWarning, match="never move.*column 2"):
        rows = thin_array(x, -x, 50)
    assert error_ratio(x[rows, :2], x[:, :2], rng.normal(size=(3000, 2))) < 0.25


def test_a_chain_that_never_moved_counts_once(rng):
    x = rng.normal(size=(4, 500, 2))
    x[1] = 1.5
    with pytest.warns(SteinWarning, match="chains never moved.*: 1"):
        kept = x.reshape(-1, 2)[thin_array(x, -x, 100)]
    np.testing.assert_allclose(kept.mean(axis=0), 0, atol=0.02)


@pytest.mark.parametrize("boundary", ["axis", "oblique", "both sides", "jump"])
@pytest.mark.parametrize("dimension", [2, 6])
def test_boundaries_are_seen_in_the_draws(rng, boundary, dimension):
    x = rng.normal(size=(60_000, dimension))
    drop = {
        "axis": np.where(x[:, 0] > 0, 0, -np.inf),
        "oblique": np.where(x.sum(axis=1) > 0, 0, -np.inf),
        "both sides": np.where(abs(x[:, 1]) < 1, 0, -np.inf),
        "jump": np.where(x[:, 0] > 0, 0, -1.5),
    }[boundary]
    accepted = np.log(rng.random(len(x))) < drop
    x, logp = x[accepted], (drop - (x**2).sum(axis=1) / 2)[accepted]
    points = x[:4000]
    with pytest.warns(SteinWarning, match="matched as they are.*(boundary|jumps)"):
        rows = thin_array(points, -points, 100, logp=logp[:4000])
    assert error_ratio(points[rows], points, x[4000:8000]) <= 0.6


def test_ksd_array_equals_the_dense_formula(rng):
    arrays = Mixture().at(Mixture().draw(rng, 700))
    x, s, sd = arrays["points"], arrays["scores"], arrays["points"].std(axis=0)
    squared = stein_matrix(x / sd, s * sd, np.median(pdist(x / sd))).mean()
    assert ksd_array(x, s) == pytest.approx(np.sqrt(squared))
    squared += np.maximum(arrays["hessian_diag"] * sd**2, 0).sum() / 700**2
    assert ksd_array(**arrays) == pytest.approx(np.sqrt(squared))
    entropic = squared - 0.01 * arrays["logp"].mean()
    assert ksd_array(**arrays, entropy_weight=0.01) == pytest.approx(np.sqrt(entropic))
    held = stein_matrix(x[:50] / sd, s[:50] * sd, np.median(pdist(x / sd))).mean()
    assert ksd_array(x[:50], s[:50], reference=x) == pytest.approx(np.sqrt(held))


def test_energy_distance_equals_scipy(rng):
    z, x = rng.normal(size=(300, 3)) + 1e6, rng.normal(size=(700, 3)) * [1, 2, 3] + 1e6
    a, b = z / x.std(axis=0), x / x.std(axis=0)
    expected = 2 * cdist(a, b).mean() - pdist(b).mean() - cdist(a, a).mean()
    assert energy_distance(z, x) == pytest.approx(expected, rel=1e-6)
    biased = stats.energy_distance(z[:, 2], x[:, 2]) ** 2 - pdist(x[:, 2:]).mean() / 700
    assert energy_distance(z[:, 2:], x[:, 2:], standardize=False) == pytest.approx(biased, rel=1e-6)
    with pytest.raises(ValueError, match="points has 2 coordinates, but needs 3"):
        energy_distance(z[:, :2], x)


def test_without_scores_the_draws_are_matched_as_they_are(caplog):
    with caplog.at_level("INFO", "pymc.stein_thin"):
        rows = thin_array(X, None, 10)
    assert caplog.messages == ["There are no scores, so the draws are matched as they are."]
    np.testing.assert_array_equal(rows, thin_array(X, None, 10, debias=False))
