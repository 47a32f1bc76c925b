import copy
import shutil
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_stein
from tests.helpers import (
    caught,
    dataset,
    edited,
    group,
    origins,
    read_groups,
    sources,
    stein_matrix,
)
from tests.traces.saved import source

ALIGNED = ["posterior", "sample_stats", "log_likelihood", "posterior_predictive"]
CARRIED = ["prior", "prior_predictive", "observed_data", "constant_data"]


def test_groups(idata, thinned):
    assert type(thinned) is type(idata)
    assert set(read_groups(thinned)) == {*ALIGNED, *CARRIED, "stein_diagnostics"}
    for name in CARRIED:
        xr.testing.assert_identical(group(thinned, name), group(idata, name))


@pytest.mark.parametrize("name", ALIGNED)
def test_output_rows_are_input_rows(idata, thinned, name):
    before, after = group(idata, name), group(thinned, name)
    assert after.chain.values.tolist() == [0]
    assert after.draw.values.tolist() == list(range(60))
    assert after.attrs == before.attrs
    assert set(after.data_vars) == set(before.data_vars)
    for variable, values in after.items():
        expected = [before[variable].sel(chain=c, draw=d) for c, d in origins(thinned)]
        np.testing.assert_array_equal(values[0], expected)
        assert (values.dims, values.dtype) == (before[variable].dims, before[variable].dtype)
    assert set(after.coords) == set(before.coords)


def test_custom_groups_coords_and_attrs(idata, schools):
    posterior = group(idata).assign_coords(late=group(idata).draw > 200, area=("school", range(8)))
    posterior["mu"] = posterior.mu.assign_attrs(units="points")
    custom = xr.Dataset({"loss": ("draw", np.arange(900.0))})
    source = edited(idata, posterior=posterior, predictions=posterior[["theta"]], fit=custom)
    source.attrs["study"] = "coaching"
    result = pm.stein_thin(source, schools, draws=60)
    kept = group(result)
    assert (result.attrs["study"], kept.mu.attrs) == ("coaching", {"units": "points"})
    np.testing.assert_array_equal(kept.coords["late"].squeeze(), sources(result).source_draw > 200)
    np.testing.assert_array_equal(kept.coords["area"], range(8))
    np.testing.assert_array_equal(group(result, "predictions").theta, kept.theta)
    xr.testing.assert_identical(group(result, "fit"), custom)


def test_input_is_untouched(idata, schools):
    groups, names = copy.deepcopy(read_groups(idata)), set(vars(schools))
    with schools:
        result = pm.stein_thin(idata, draws=20)
    group(result).mu.values[:] = 0
    result.posterior.attrs["edited"] = result.observed_data.attrs["edited"] = 1
    for name, before in groups.items():
        xr.testing.assert_identical(group(idata, name), before)
    assert set(vars(schools)) == names


@pytest.mark.parametrize("method", ["anchored", "regularized", "stein"])
def test_model_and_array_calls_agree(rng, normal, method):
    x = rng.normal(size=(4, 300, 3))
    thinned = pm.stein_thin(dataset(x=x.reshape(-1, 3)), normal, method=method)
    extras = {"logp": -(x**2).sum(axis=-1) / 2, "hessian_diag": -np.ones_like(x)}
    rows = pymc_stein.thin_array(x, -x, None, method=method, **extras)
    assert origins(thinned) == [divmod(row, 300) for row in rows]


def test_diagnostic_curves(rng):
    with pm.Model() as model:
        pm.StudentT("x", nu=3, shape=2)
    x = rng.standard_t(3, (640, 2))
    options = {"method": "stein", "standardize": False, "length_scale": 2}
    thinned = pm.stein_thin(dataset(x=x), model, draws=32, **options)
    kept, curves = group(thinned).x.values[0], group(thinned, "stein_diagnostics")

    def squared_ksd(z):
        return stein_matrix(z, -4 * z / (3 + z**2), 2).mean()

    for t in (1, 2, 8, 32):
        laplacian = np.maximum(4 * (kept[:t] ** 2 - 3) / (3 + kept[:t] ** 2) ** 2, 0).sum()
        at_t = curves.sel(step=t)
        assert at_t.ksd**2 == pytest.approx(squared_ksd(kept[:t]))
        assert at_t.lksd**2 == pytest.approx(squared_ksd(kept[:t]) + laplacian / t**2)
        assert at_t.ksd_naive**2 == pytest.approx(squared_ksd(x[:: 640 // t]))
    assert (curves.method, curves.length_scale, curves.standardize) == ("stein", 2, 0)


def test_default_diagnostics(thinned):
    curves = group(thinned, "stein_diagnostics")
    assert curves.ksd[-1] < curves.ksd_naive[-1]
    assert (curves.format_version, curves.method, curves.fallback) == (2, "anchored", "none")
    assert 900 < curves.effective_size <= 1200


def test_works_with_pymc_and_arviz(thinned, schools):
    kept = group(thinned)
    table = az.summary(thinned, var_names=["mu"], round_to=6)
    assert float(table.loc["mu", "mean"]) == pytest.approx(float(kept.mu.mean()), abs=1e-4)
    with schools:
        predicted = pm.sample_posterior_predictive(thinned, random_seed=1, progressbar=False)
        again = pm.compute_deterministics(thinned.posterior, progressbar=False)
    assert predicted.posterior_predictive["y"].shape == (1, 60, 8)
    np.testing.assert_allclose(again["theta"], kept.theta)
    for plot in (az.plot_forest, az.plot_trace, az.plot_pair):
        plot(thinned, var_names=["mu", "tau"])
        assert {"mu", "tau"} <= {text.get_text() for text in plt.gcf().findobj(plt.Text)}
        plt.close("all")


def test_netcdf_round_trip(thinned, tmp_path):
    thinned.to_netcdf(tmp_path / "thinned.nc")
    reloaded = az.from_netcdf(tmp_path / "thinned.nc")
    for name, before in read_groups(thinned).items():
        xr.testing.assert_identical(group(reloaded, name), before)


def saved_origins(saved):
    """Read the original labels from where the file's format has them."""
    if group(saved, "stein_diagnostics").format_version > 1:
        return origins(saved)
    return list(zip(group(saved).source_chain.values, group(saved).source_draw.values, strict=True))


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
@pytest.mark.parametrize("kind", ["weights", "warmup"])
@pytest.mark.parametrize("version", [1, 2])
def test_saved_results_work_in_every_call(version, kind, stack):
    saved = az.from_netcdf(Path(__file__).with_name(f"format_{version}_{kind}_{stack}.nc"))
    before = copy.deepcopy(read_groups(saved))
    idata, model, _ = source()
    record = group(saved, "stein_diagnostics")
    assert record.format_version == version
    assert pymc_stein.summary(saved, idata).attrs["equivalent_draws"] == record.equivalent_draws
    np.testing.assert_array_equal(pymc_stein.plot_ksd(saved).lines[1].get_ydata(), record["ksd"])
    marks = pymc_stein.plot_origin(saved, idata).collections[1::2]
    assert sum(len(chain.get_segments()) for chain in marks) == 40
    assert pymc_stein.plot_error(saved, idata).has_data()
    assert pymc_stein.plot_selection(saved, idata).shape == (3, 3)
    plt.close("all")
    assert pymc_stein.ksd(saved, model, reference=idata) < pymc_stein.ksd(idata, model)

    with caught():
        everywhere = pymc_stein.emulate(group(saved)["x"], saved, idata)
        more = pm.stein_thin(idata, model, draws=60, keep=saved, include_warmup=kind == "warmup")
        fewer = pm.stein_thin(saved, model, draws=10)
    assert abs(everywhere.mean()) < 0.1  # the recorded weights take out the run's bias of 0.4
    assert (pymc_stein.mcse(group(saved)["x"], saved, idata)["mcse_mean"] < 0.15).all()
    assert origins(more)[:40] == saved_origins(saved)
    assert set(origins(fewer)) < set(saved_origins(saved))
    with model.copy():
        pm.Normal("y", observed=0.0)
        drawn = pymc_stein.sample_posterior_predictive(saved, progressbar=False)
    for result in (
        everywhere,
        group(fewer),
        group(pymc_stein.repeat_chains(saved, 2)),
        group(drawn, "posterior_predictive"),
    ):
        assert not [name for name in result.coords if name.startswith("source")]
    for name, dataset_before in before.items():
        xr.testing.assert_identical(group(saved, name), dataset_before)


def test_the_original_labels_follow_a_slice(idata, thinned):
    sliced = thinned.isel(draw=slice(10, 30))
    assert origins(sliced) == origins(thinned)[10:30]
    assert sliced.stein_diagnostics.sizes["step"] == 60
    assert set(origins(pm.stein_thin(sliced, draws=5))) < set(origins(sliced))


def test_the_recorded_figure_is_only_for_the_trace_that_was_thinned(rng):
    run = dataset(a=rng.normal(size=2000), b=rng.normal(size=2000))
    thinned = pm.stein_thin(run, draws=100)
    recorded = thinned.stein_diagnostics.attrs["equivalent_draws"]
    assert pymc_stein.summary(thinned, run).attrs["equivalent_draws"] == recorded
    others = [run + 1, run.assign(a=run.a + 1), xr.concat([run, run + 1], "chain")]
    tables = [pymc_stein.summary(thinned, other) for other in others]
    for table in [*tables, pymc_stein.summary(thinned, run, weights=np.exp(run.a))]:
        assert table.attrs["equivalent_draws"] < 20


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_format_one_files_open(normal, stack):
    saved = az.from_netcdf(Path(__file__).with_name(f"format_1_{stack}.nc"))
    assert group(saved, "stein_diagnostics").format_version == 1
    curve = pymc_stein.plot_ksd(saved).lines[1].get_ydata()
    np.testing.assert_array_equal(curve, saved.stein_diagnostics["ksd"])
    assert set(origins(pm.stein_thin(saved, normal, draws=5))) < set(saved_origins(saved))


@pytest.mark.parametrize("stack", ["pymc5", "pymc6"])
def test_format_one_files_with_a_focus_open(normal, stack):
    saved = az.from_netcdf(Path(__file__).with_name(f"format_1_focus_{stack}.nc"))
    attrs = group(saved, "stein_diagnostics").attrs
    assert (attrs["format_version"], attrs["focus"], attrs["draws"]) == (1, "total", 20)
    assert pymc_stein.plot_selection(saved, saved)[-1, 0].get_xlabel() == "total"
    assert set(origins(pm.stein_thin(saved, normal, draws=5))) < set(saved_origins(saved))


@pytest.mark.parametrize(("engine", "chunks"), [("h5netcdf", None), ("zarr", None), ("zarr", {})])
def test_a_result_stands_without_its_source(tmp_path, rng, engine, chunks):
    posterior = dataset(x=rng.normal(size=(400, 3))).assign_coords(size=("x_dim_0", [4.0, 5, 6]))
    data = xr.Dataset({"y": ("case", rng.normal(size=5))})
    source = xr.DataTree.from_dict({"posterior": posterior, "observed_data": data})
    path, save = tmp_path / "trace", "to_zarr" if engine == "zarr" else "to_netcdf"
    getattr(source, save)(path)
    with xr.open_datatree(path, engine=engine, chunks=chunks) as trace:
        thinned = pm.stein_thin(trace, draws=20, debias=False)
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    getattr(thinned, save)(path)
    with xr.open_datatree(path, engine=engine) as saved:
        xr.testing.assert_equal(group(saved, "observed_data"), data)
        assert group(saved)["size"].values.tolist() == [4, 5, 6]


def test_a_group_too_large_to_load_is_left_out_aloud(rng):
    import dask.array

    prior = xr.Dataset({"z": ("cell", dask.array.zeros(2**40, chunks=2**36))})
    trace = xr.DataTree.from_dict({"posterior": dataset(x=rng.normal(size=400)), "prior": prior})
    with pytest.warns(pymc_stein.SteinWarning, match=r"'prior' is left out.*8,192\.0 GiB"):
        assert "prior" not in read_groups(pm.stein_thin(trace, debias=False))


def test_the_mode_of_a_laplace_fit_is_carried_over(rng):
    mode = dataset(1, x=np.zeros(1))
    groups = {"posterior": dataset(1, x=rng.normal(size=400)), "unconstrained_posterior": mode}
    thinned = pm.stein_thin(xr.DataTree.from_dict(groups), debias=False)
    xr.testing.assert_equal(group(thinned, "unconstrained_posterior"), mode)


def test_a_newer_format_is_refused(thinned):
    newer = group(thinned, "stein_diagnostics").assign_attrs(format_version=3)
    with pytest.raises(ValueError, match="Upgrade pymc-stein"):
        pymc_stein.plot_ksd(edited(thinned, stein_diagnostics=newer))


def test_a_plain_result_holds_only_what_the_input_had(idata, schools, thinned):
    plain = pm.stein_thin(idata, schools, draws=60, plain=True)
    assert set(read_groups(plain)) == {*ALIGNED, *CARRIED}
    for name in ALIGNED:
        xr.testing.assert_identical(group(plain, name), group(thinned, name))
    np.testing.assert_array_equal(
        pymc_stein.summary(plain, idata), pymc_stein.summary(thinned, idata)
    )
    assert pymc_stein.plot_selection(plain, idata, "mu").shape == (1, 1)
    if hasattr(plain, "to_dataframe") and not isinstance(plain, xr.DataTree):  # ArviZ 0
        assert len(plain.to_dataframe(groups="posterior")) == 60
        small = edited(plain, **dict.fromkeys(CARRIED))
        assert az.concat(small, small, dim="chain").posterior.sizes["chain"] == 2


@pytest.mark.parametrize("name", ["log_prior", "prior_sensitivity", "anything"])
def test_a_group_with_the_posteriors_draws_follows_them(idata, schools, name):
    result = pm.stein_thin(edited(idata, **{name: -group(idata)[["mu"]]}), schools, draws=20)
    np.testing.assert_array_equal(group(result, name).mu, -group(result).mu)


def test_prior_draws_stay_whole_even_with_the_posteriors_labels(rng, normal):
    posterior, prior = (dataset(1, x=rng.normal(size=(500, 3))) for _ in range(2))
    groups = {"posterior": posterior, "prior": prior, "wide_prior": prior.isel(draw=slice(99))}
    result = pm.stein_thin(xr.DataTree.from_dict(groups), normal)
    for name in ("prior", "wide_prior"):
        xr.testing.assert_identical(group(result, name), groups[name])


def test_separate_results_merge_and_make_tables(rng):
    first, second = (
        group(pm.stein_thin(dataset(**{name: rng.normal(size=400)}), draws=20)) for name in "ab"
    )
    table = xr.merge([first, second], compat="no_conflicts").to_dataframe()
    assert (list(table.columns), len(table)) == (["a", "b"], 20)


@pytest.mark.filterwarnings("ignore:Duplicate dimension names")
def test_a_repeated_dimension(rng):
    means = np.arange(4.0).reshape(2, 2)
    with pm.Model(coords={"k": list("ab")}) as model:
        pm.Normal("x", pm.Data("means", means, dims=("k", "k")), dims=("k", "k"))
    x, coords = rng.normal(means, size=(2, 300, 2, 2)), {"k": list("ab")}
    groups = {
        "posterior": xr.Dataset({"x": (("chain", "draw", "k", "k"), x)}, coords),
        "constant_data": xr.Dataset({"means": (("k", "k"), means)}, coords),
    }
    trace = xr.DataTree.from_dict(groups)
    table = pymc_stein.summary(pm.stein_thin(trace, model, draws=50), trace)
    assert list(table.index) == ["x[a, a]", "x[a, b]", "x[b, a]", "x[b, b]"]
    np.testing.assert_allclose(table["mean_after"], means.ravel(), atol=0.04)
