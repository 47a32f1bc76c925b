"""Traces as people keep them give the selection of their clean form."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_stein import SteinWarning, emulate, thin_array
from tests.helpers import caught, dataset, edited, group, origins, read_groups, sources


def isel(**indexers):
    return lambda ds: ds.isel(indexers, missing_dims="ignore")


def relabelled(ds):
    if ds.sizes.get("chain") != 3:
        return ds
    return ds.assign_coords(chain=["z", "a", "m"], draw=ds.draw * 5 + 1000)


def concatenated(idata):
    posterior = group(idata)
    return xr.concat([posterior.isel(chain=[0]), posterior.isel(chain=[1, 2])], "chain")


def with_extras(idata):
    posterior = group(idata)
    return edited(idata, posterior=posterior.assign(tau_log__=np.log(posterior.tau), note=3.0))


def shuffled_extract(idata):
    stacked = az.extract(idata)
    return stacked.isel(sample=np.random.default_rng(0).permutation(1200))


FORMS = {
    "transposed": lambda idata: edited(idata, xr.Dataset.transpose),
    "schools reordered": lambda idata: edited(idata, isel(school=[3, 1, 0, 2, 7, 6, 5, 4])),
    "draws reversed": lambda idata: edited(idata, isel(draw=slice(None, None, -1))),
    "only the posterior reversed": lambda idata: edited(
        idata, posterior=group(idata).isel(draw=slice(None, None, -1), chain=[2, 0, 1])
    ),
    "relabelled": lambda idata: edited(idata, relabelled),
    "concatenated": concatenated,
    "extra variables": with_extras,
    "bare Dataset": group,
    "posterior attribute": lambda idata: idata.posterior,
    "no labels": lambda idata: group(idata).drop_vars(["chain", "draw", "school"]),
    "extract": az.extract,
    "shuffled extract": shuffled_extract,
    "DataTree": lambda idata: xr.DataTree.from_dict(read_groups(idata)),
}


@pytest.fixture(scope="module")
def without_predictions(idata, schools):
    """Stored predictions steer the choice too."""
    return pm.stein_thin(edited(idata, posterior_predictive=None), schools, draws=60)


@pytest.mark.parametrize("form", FORMS)
def test_same_selection(idata, schools, thinned, without_predictions, form):
    result = pm.stein_thin(FORMS[form](idata), schools, draws=60)
    if "posterior_predictive" not in read_groups(result):
        thinned = without_predictions
    np.testing.assert_array_equal(group(result).mu, group(thinned).mu)
    if form == "relabelled":
        assert origins(result) == [("zam"[c], 5 * d + 1000) for c, d in origins(thinned)]
    else:
        assert origins(result) == origins(thinned)
    if "log_likelihood" in read_groups(result):
        likelihood = group(result, "log_likelihood").y.sortby("school")
        np.testing.assert_array_equal(likelihood, group(thinned, "log_likelihood").y)


@pytest.mark.parametrize("engine", ["h5netcdf", "zarr"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_lazy_files(idata, schools, thinned, tmp_path, engine, chunks):
    tree, path = xr.DataTree.from_dict(read_groups(idata)), tmp_path / "trace"
    tree.to_zarr(path) if engine == "zarr" else tree.to_netcdf(path, engine=engine)
    with xr.open_datatree(path, engine=engine, chunks=chunks) as opened:
        result = pm.stein_thin(opened, schools, draws=60)
        assert not opened.posterior["theta"].variable._in_memory
        result.to_zarr(tmp_path / "out") if engine == "zarr" else result.to_netcdf(tmp_path / "out")
    for name in ("posterior", "log_likelihood"):
        xr.testing.assert_equal(group(result, name), group(thinned, name))


def test_only_the_chosen_rows_of_other_variables_are_loaded(rng, normal):
    posterior = dataset(x=rng.normal(size=(4000, 3)))
    huge = np.broadcast_to(np.arange(1000.0)[:, None], (4, 1000, 4_000_000))  # 119 GiB if copied
    posterior["huge"] = ("chain", "draw", "cell"), huge
    kept = pm.stein_thin(posterior, normal, draws=2)
    np.testing.assert_array_equal(group(kept).huge[0, :, -1], sources(kept).source_draw)


@pytest.mark.parametrize(
    "cut", [{"draw": slice(100, None, 2)}, {"chain": [0, 2]}, {"chain": [1]}, {"chain": 1}], ids=str
)
def test_slices_equal_the_same_draws_freshly_labelled(idata, schools, cut):
    posterior = group(idata).isel(cut)
    result = pm.stein_thin(
        edited(idata, posterior=posterior, posterior_predictive=None), schools, draws=30
    )
    clean = posterior if "chain" in posterior.dims else posterior.expand_dims("chain")
    expected = pm.stein_thin(clean.drop_vars(["chain", "draw"]), schools, draws=30)
    np.testing.assert_array_equal(group(result).mu, group(expected).mu)
    stats = group(idata, "sample_stats")
    energies = [stats.energy.sel(chain=chain, draw=draw) for chain, draw in origins(result)]
    np.testing.assert_array_equal(group(result, "sample_stats").energy[0], energies)


def test_unnamed_square_dimensions_transposed(rng):
    means = np.array([[0.0, 10], [20, 30]])
    with pm.Model() as model:
        pm.Normal("x", means)
    posterior = dataset(x=rng.normal(means, size=(400, 2, 2))).assign_coords(x_dim_0=[0, 1])
    scrambled = posterior.transpose().isel(x_dim_0=[1, 0])
    assert origins(pm.stein_thin(scrambled, model)) == origins(pm.stein_thin(posterior, model))


def test_runs_joined_with_repeated_labels_are_ambiguous(idata, schools):
    for dim in ("chain", "draw"):
        with pytest.raises(ValueError, match="ambiguous: chain 0, draw 0 occurs more than once"):
            pm.stein_thin(xr.concat([group(idata), group(idata) * 2], dim), schools)


def test_stacked_draws_may_be_resampled_but_not_joined(idata, schools, rng):
    stacked = az.extract(idata)
    resampled = stacked.isel(sample=rng.integers(1200, size=1200))
    thinned = pm.stein_thin(resampled, schools, draws=60, debias=False)
    assert len(set(origins(thinned))) == 60
    assert abs(group(thinned).mu.mean() - resampled.mu.mean()) < 0.03 * resampled.mu.std()
    with pytest.raises(ValueError, match="ambiguous"):
        pm.stein_thin(xr.concat([stacked, stacked * 2], "sample"), debias=False)


@pytest.mark.parametrize("dim", ["chain", "draw"])
def test_a_trace_may_be_resampled_by_position(idata, schools, rng, dim):
    picks = {"chain": [0, 0, 2], "draw": rng.integers(400, size=400)}[dim]
    groups = {
        name: group(idata, name).isel({dim: picks}) for name in ("posterior", "log_likelihood")
    }
    resampled = xr.DataTree.from_dict(groups)
    mu = group(resampled).mu
    with caught():
        thinned = pm.stein_thin(resampled, schools, draws=60)
    assert len(set(origins(thinned))) == 60
    expected = [group(idata, "log_likelihood").y.sel(chain=c, draw=d) for c, d in origins(thinned)]
    np.testing.assert_array_equal(group(thinned, "log_likelihood").y[0], expected)
    with caught():
        everywhere = emulate(group(thinned).mu, thinned, resampled)
    assert everywhere.shape == mu.shape
    as_it_is = pm.stein_thin(resampled, draws=60)
    assert abs(group(as_it_is).mu.mean() - mu.mean()) < 0.03 * mu.std()


def test_a_dict_is_refused_with_the_line_that_converts_it(rng):
    samples = {"a": rng.normal(size=300), "b": rng.normal(size=(300, 2, 2))}
    for thin in (
        partial(pm.stein_thin, debias=False),
        partial(thin_array, scores=None, debias=False),
    ):
        with pytest.raises(TypeError, match="dict") as error:
            thin(samples)
        line = str(error.value).split("pass ")[-1].removesuffix(".")
        result = thin(eval(line, {"az": az, "np": np, "samples": samples}), draws=20)
        assert len(result if isinstance(result, np.ndarray) else group(result).b[0]) == 20


def test_a_group_that_covers_only_some_draws_is_left_out_aloud(idata, schools, without_predictions):
    some = group(idata, "posterior_predictive").isel(draw=slice(None, None, 5))
    with pytest.warns(SteinWarning, match="Left out.*posterior_predictive"):
        result = pm.stein_thin(edited(idata, posterior_predictive=some), schools, draws=60)
    assert origins(result) == origins(without_predictions)
    assert "posterior_predictive" not in read_groups(result)


def test_thinning_twice_points_to_the_original(idata, schools, thinned):
    again = pm.stein_thin(thinned, schools, draws=15)
    assert set(origins(again)) < set(origins(thinned))
    expected = [group(idata).mu.sel(chain=chain, draw=draw) for chain, draw in origins(again)]
    np.testing.assert_array_equal(group(again).mu[0], expected)
    assert again.stein_diagnostics.sizes["step"] == 15


def test_warm_up_draws_are_candidates_and_marked(idata, schools):
    with caught() as messages:
        result = pm.stein_thin(idata, schools, draws=60, include_warmup=True)
    assert any("Left out" in text and "log_likelihood" in text for text in messages)
    marks = sources(result).source_warmup.values
    assert 10 < marks.sum() < 50
    for name, variable in [("posterior", "theta"), ("sample_stats", "energy")]:
        expected = [
            group(idata, "warmup_" * int(mark) + name)[variable].sel(chain=chain, draw=draw)
            for mark, (chain, draw) in zip(marks, origins(result), strict=True)
        ]
        np.testing.assert_array_equal(group(result, name)[variable][0], expected)
    with pytest.raises(ValueError, match="discard_tuned_samples=False"):
        pm.stein_thin(group(idata), schools, include_warmup=True)


def test_any_one_group_stands_for_a_posterior(idata):
    thinned = pm.stein_thin(idata.prior, draws=20, debias=False)
    assert origins(thinned) == origins(pm.stein_thin(group(idata, "prior"), draws=20, debias=False))
