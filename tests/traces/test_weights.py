"""Weighted draws: importance sampling of a standard normal, from a wider and shifted one."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy.special import softmax

from pymc_stein import plot_error, summary, thin_array
from tests.helpers import dataset, flat, group, origins, scalar_errors


def proposed(rng, count=4000):
    x = 0.5 + 1.5 * (z := rng.normal(size=(count, 3)))
    return x, softmax((z**2 - x**2).sum(axis=1) / 2)


@pytest.mark.parametrize("with_scores", [False, True])
@pytest.mark.parametrize("count", [4000, 30_000])
def test_the_result_beats_resampling(rng, with_scores, count):
    reference, ours, theirs = rng.normal(size=(100_000, 3)), 0, 0
    for _ in range(3):
        x, weights = proposed(rng, count)
        order = np.argsort(-(x**2).sum(axis=1))  # as a nested sampler lists them
        scores = -x[order] if with_scores else None
        rows = thin_array(x[order], scores, 100, weights=weights[order], debias=with_scores)
        ours += scalar_errors(x[order][rows], reference)
        theirs += np.array([1 / 100, 1 / 200, 1 / 600])  # of independent draws
    assert (ours / theirs).max() < 0.3


def test_weights_are_matched_by_label_and_remembered(rng, normal, tmp_path):
    x, weights = proposed(rng)
    weights[x[:, 0] > 3.5] = 0
    posterior = dataset(x=x).assign_coords(chain=list("abcd"), draw=range(1000))
    labelled = posterior.x.isel(x_dim_0=0).copy(data=weights.reshape(4, -1))
    thinned = pm.stein_thin(posterior, normal, draws=100, weights=labelled.T[::-1])
    assert flat(thinned, "x")[:, 0].max() <= 3.5
    trace = xr.DataTree.from_dict(
        {"posterior": posterior, "sample_stats": labelled.to_dataset(name="w")}
    )
    for given in ("w", weights, weights.reshape(4, -1)):
        assert origins(pm.stein_thin(trace, normal, draws=100, weights=given)) == origins(thinned)

    thinned.to_netcdf(tmp_path / "thinned.nc")
    table = summary(az.from_netcdf(tmp_path / "thinned.nc"), posterior)
    np.testing.assert_allclose(table["mean_before"], weights @ x / weights.sum())
    np.testing.assert_allclose(table[["sd_before", "upper_before"]], [[1, 1.645]] * 3, atol=0.1)
    assert table["shift"].abs().max() < 0.08
    assert 200 < table.attrs["equivalent_draws"] < 1.2 / (weights @ weights)
    assert plot_error(thinned, posterior).get_xlim()[1] < 1
    plain = summary(group(thinned), posterior, weights=labelled)
    np.testing.assert_allclose(plain, table)
    assert plain.attrs["equivalent_draws"] > 200


def test_weights_on_an_exact_run_are_not_corrected_away(idata, schools):
    mu = group(idata).mu
    weights = np.exp(0.1 * mu)
    thinned = pm.stein_thin(idata, schools, draws=60, weights=weights)
    assert abs(group(thinned).mu.mean() - mu.weighted(weights).mean()) < 0.03 * mu.std()
    assert group(thinned, "stein_diagnostics").attrs["debias"] == 1  # as given


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.r_[-1, np.ones(199)]}, "not negative"),
        ({"weights": np.r_[np.nan, np.ones(199)]}, "NaN"),
        ({"weights": np.zeros(200)}, "all zero"),
        ({"weights": np.ones(7)}, "shape"),
        ({"weights": np.ones(200), "method": "stein"}, 'weights needs method="anchored"'),
        ({"weights": np.arange(200) < 5, "draws": 6}, "only 5 draws"),
    ],
)
def test_bad_weights(rng, normal, options, message):
    x = rng.normal(size=(200, 3))
    with pytest.raises(ValueError, match=message):
        thin_array(x, -x, **options)
    with pytest.raises(ValueError, match=message):
        pm.stein_thin(dataset(x=x), normal, **options)
