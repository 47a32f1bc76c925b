"""`mcse` and `emulate`, against closed forms and the values at all draws."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit, softmax

from benchmarks.quality import decisions
from pymc_stein import SteinWarning, emulate, mcse, repeat_chains
from tests.helpers import (
    Mixture,
    autoregressive,
    caught,
    dataset,
    edited,
    group,
    normal_model,
    origins,
    sources,
    write_groups,
)

TAILS = [0.01, 0.05, 0.95, 0.99]
FIGURES = ["mean", "sd", "lower", "upper"]
ERRORS = [f"mcse_{figure}" for figure in FIGURES]
POSITION = {"x_dim_0": 0}


def thin(idata, draws=100, **options):
    return pm.stein_thin(idata, draws=draws, debias=False, progressbar=False, **options)


def growth(posterior):
    """Log-normal with a sigma of 0.5, on standard normal draws."""
    x = posterior["x"]
    return np.exp(0.3 * x.isel(x_dim_0=0) + 0.4 * x.isel(x_dim_0=1)).rename("growth")


@pytest.fixture(scope="module")
def run():
    idata = dataset(x=np.random.default_rng(0).normal(size=(4000, 6)))
    return idata, thin(idata)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_two_errors_cover_the_exact_figures(rng, correlation):
    laws = [stats.lognorm(0.5), stats.norm(0, 2**0.5), stats.bernoulli(stats.norm.sf(1))]
    truth = np.array([[law.mean(), law.std(), *law.ppf([0.05, 0.95])] for law in laws])
    tables = []
    for _ in range(30):
        idata = dataset(x=autoregressive(rng, (4, 2000), correlation).T)
        thinned = thin(idata, 60)
        first = group(thinned)["x"].isel(POSITION)
        noisy = first + rng.normal(size=first.shape)
        values = xr.Dataset({"a": growth(group(thinned)), "noisy": noisy, "event": first > 1})
        tables.append(mcse(values, thinned, idata))
    errors = np.array([table[FIGURES] for table in tables]) - truth
    bars = np.array([table[ERRORS] for table in tables])
    covered = np.mean(abs(errors) <= 2 * bars, axis=0)
    assert covered.mean() >= 0.9
    assert covered.min() >= 0.75
    ratios = np.sqrt(np.mean(bars[:, :2] ** 2, axis=0) / np.mean(errors[:, :2] ** 2, axis=0))
    assert 0.8 < stats.gmean(ratios, axis=None) < 1.5


def test_the_figures_are_those_of_the_values(run, rng):
    idata, thinned = run
    values = growth(group(thinned))
    row = mcse(values, thinned, idata, ci_prob=0.8).loc["growth"]
    assert list(row.index) == FIGURES + ERRORS
    expected = [values.mean(), values.std(ddof=1), *values.quantile([0.1, 0.9])]
    np.testing.assert_allclose(row[FIGURES], expected)
    assert 1 / 4000**0.5 < row["mcse_mean"] / row["sd"] * 1.1 < 0.3 / 100**0.5

    noise = mcse(rng.normal(size=(100, 20)), thinned, idata)
    np.testing.assert_allclose(noise["mcse_mean"], noise["sd"] / 10, rtol=0.3)


@pytest.mark.parametrize("dimension", [2, 30, 150])
def test_the_tails_of_a_smooth_function_are_those_of_all_draws(rng, dimension):
    def function(posterior):
        a, b = (posterior["x"].isel(x_dim_0=i) for i in (0, -1))
        return np.tanh(a / 2) + 0.3 * a * b + 0.5 * b

    idata = dataset(x=rng.normal(size=(4000, dimension)))
    thinned = thin(idata)
    everywhere = emulate(function(group(thinned)), thinned, idata)
    truth = function(idata).values.ravel()
    baseline = np.quantile(truth.reshape(100, 40), TAILS, axis=0).T - np.quantile(truth, TAILS)
    errors = np.quantile(everywhere, TAILS) - np.quantile(truth, TAILS)
    assert np.all(errors**2 < 0.05 * np.mean(baseline**2, axis=0))
    assert everywhere.attrs["held_out_r2"] > 0.99


def test_labels_and_given_values_are_kept(run):
    idata = run[0].assign_coords(chain=[3, 2, 1, 0], draw=np.arange(1000) + 7)
    thinned = thin(idata)
    years = xr.DataArray([1.0, 2, 3], {"year": [2030, 2040, 2050]})
    values = xr.Dataset({"cost": years * growth(group(thinned)), "level": growth(group(thinned))})
    values["cost"].attrs["units"] = "euro"
    before = values.copy(deep=True), idata.copy(deep=True)
    everywhere = emulate(values, thinned, idata)
    xr.testing.assert_allclose(everywhere["level"], growth(idata), rtol=1e-3)
    assert everywhere["cost"].dims == ("chain", "draw", "year")
    assert everywhere["cost"].attrs["units"] == "euro"
    assert everywhere["cost"].attrs["held_out_r2"].shape == (3,)
    assert "predicted" in everywhere["cost"].attrs["emulated"]
    chains, draws = (
        xr.DataArray(list(x), dims="kept") for x in zip(*origins(thinned), strict=True)
    )
    at_kept = everywhere["cost"].sel(chain=chains, draw=draws)
    np.testing.assert_array_equal(at_kept, values["cost"].isel(chain=0).T)
    assert list(mcse(values, thinned, idata).index) == list(az.summary(everywhere).index)
    assert values.identical(before[0])
    assert idata.identical(before[1])


def test_every_form_of_a_result_and_of_its_values_gives_the_same(run, tmp_path):
    idata, thinned = run
    values = growth(group(thinned))
    thinned.to_netcdf(tmp_path / "thinned.nc")
    stacked = values.stack(sample=("chain", "draw"))
    forms = [
        (values, az.from_netcdf(tmp_path / "thinned.nc")),
        (values, thin(idata, plain=True)),
        (values, group(thinned)),
        (values.values, thinned),
        (values.values[0].tolist(), thinned),
        (values.isel(chain=0), thinned),
        (stacked.isel(sample=slice(None, None, -1)), thinned),
    ]
    for call in (mcse, emulate):
        expected = call(values, thinned, idata).values
        for given, result in forms:
            np.testing.assert_array_equal(call(given, result, idata).values, expected)
    flat = emulate(values, thinned, idata.stack(sample=("draw", "chain")))
    np.testing.assert_array_equal(flat.unstack().T, emulate(values, thinned, idata))
    beside = xr.Dataset({"other": np.sin(values), "growth": values})
    assert mcse(beside, thinned, idata).iloc[1:].equals(mcse(values, thinned, idata))


@pytest.mark.parametrize("count", [25, 50])
def test_values_for_the_first_draws(run, count):
    idata, thinned = run
    values = growth(group(thinned)).isel(draw=slice(count))
    for given in (values, values.values[0]):
        np.testing.assert_allclose(emulate(given, thinned, idata), growth(idata), rtol=1e-2)
        row = mcse(given, thinned, idata).iloc[0]
        assert row["mean"] == pytest.approx(float(values.mean()))
        assert abs(row["upper"] - stats.lognorm(0.5).ppf(0.95)) < 3 * row["mcse_upper"]


def test_a_poor_fit_is_named_and_keeps_the_distribution_given(run, rng):
    idata, thinned = run
    first = group(thinned)["x"].isel(POSITION)
    values = xr.Dataset({"smooth": first, "noisy": first + rng.normal(size=100)})
    with pytest.warns(SteinWarning, match=r"poorly \(held-out R²\): noisy \(0\.\d\d\)\. "):
        together = emulate(values, thinned, idata)["noisy"]
    with pytest.warns(SteinWarning, match="poorly"):
        alone = emulate(values["noisy"], thinned, idata)
    np.testing.assert_allclose(np.sort(alone, None), np.sort(values["noisy"], None).repeat(40))
    assert stats.ks_2samp(together.values.ravel(), values["noisy"][0]).statistic < 0.08
    for noisy in (alone, together):
        assert xr.corr(noisy, idata["x"].isel(POSITION)) == pytest.approx(0.5**0.5, abs=0.12)


def test_values_keep_their_range_and_type(run):
    idata, thinned = run
    a = group(thinned)["x"].isel(POSITION)
    values = {
        "positive": np.exp(a),
        "negative": -np.exp(a),
        "probability": expit(3 * a),
        "loss": np.maximum(a - 0.3, 0),
        "capped": np.minimum(a, 1.25),
        "count": np.round(30 * np.exp(a)).astype("int16"),
        "whole": np.round(40 * a),
        "event": a > 0,
        "constant": 0 * a + 2.5,
    }
    with caught():
        everywhere = emulate(xr.Dataset(values), thinned, idata)
    assert everywhere["positive"].min() > 0
    assert everywhere["positive"].max() > values["positive"].max()
    assert values["negative"].max() < everywhere["negative"].max() < 0
    assert 0 < everywhere["probability"].min() < everywhere["probability"].max() <= 1
    assert everywhere["loss"].min() == 0
    assert everywhere["capped"].max() == 1.25
    assert everywhere["count"].dtype.kind == "i"
    assert everywhere["count"].min() >= 0
    assert (everywhere["whole"] % 1 == 0).all()
    assert everywhere["event"].dtype == bool
    assert (everywhere["constant"] == 2.5).all()


def test_an_event_that_was_never_seen_has_an_error(run):
    idata, thinned = run
    a = group(thinned)["x"].isel(POSITION)
    values = xr.Dataset({"event": a > 3.5, "float": 1.0 * (a > 3.5), "loss": (a - 3.5).clip(0)})
    with pytest.warns(SteinWarning, match="cannot be known: float, loss"):
        table = mcse(values, thinned, idata)
    assert (table["mean"] == 0).all()
    assert stats.norm.sf(3.5) < table.loc["event", "mcse_mean"] <= 0.01
    assert (table.loc["event", ERRORS] > 0).all()
    assert np.isinf(table.loc[["float", "loss"], ERRORS]).all(axis=None)


def test_a_state_that_no_kept_draw_has_leaves_the_mean_unbounded(run, rng):
    idata = run[0].assign(z=(("chain", "draw"), 1 * (rng.random((4, 1000)) < 0.002)))
    kept = idata.isel(draw=np.flatnonzero(idata["z"].sum("chain") == 0)[::40])
    with pytest.warns(SteinWarning, match="states of z .* sd of growth cannot"):
        row = mcse(growth(kept), kept, idata).iloc[0]
    assert np.isinf(row[ERRORS]).tolist() == [True, True, False, False]
    assert np.isfinite(mcse(growth(kept), kept, idata.drop_vars("z"))).all(axis=None)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("sigma", "correlation", "least_finite"), [(2, 0.95, 0), (2, 0, 0), (1, 0.95, 0), (1, 0, 0.7)]
)
def test_a_skewed_sd_is_covered_or_has_no_bar(rng, sigma, correlation, least_finite):
    rows = []
    for _ in range(30):
        idata = dataset(x=autoregressive(rng, (2, 4000), correlation).T)
        thinned = thin(idata)
        with caught():
            rows.append(mcse(np.exp(sigma * group(thinned)["x"][..., 0]), thinned, idata))
    table = pd.concat(rows)
    assert np.mean(abs(table["sd"] - stats.lognorm(sigma).std()) <= 2 * table["mcse_sd"]) >= 0.75
    assert np.isfinite(table["mcse_sd"]).mean() >= least_finite


@pytest.mark.parametrize("unit", [1e-300, 1e-170, 1e-20, 1e170, 1e300])
def test_units_do_not_matter(run, unit):
    idata, thinned = run
    values = growth(group(thinned))
    expected = mcse(values, thinned, idata)
    np.testing.assert_allclose(mcse(values * unit, thinned, idata) / unit, expected, rtol=0.02)
    np.testing.assert_allclose(emulate(values * unit, thinned, idata) / unit, growth(idata), 1e-3)


@pytest.mark.grid
@pytest.mark.parametrize(
    ("kind", "name", "most"),
    [
        ("smooth", "two treatments", 0.3),
        ("smooth", "eight doses", 0.3),  # their fits differ more than they do
        ("smooth", "market shares", 0.3),
        ("floored", "options", 1.5),
        ("floored", "a fishery", 1.5),
        ("floored", "insurance", 1.5),
        ("noisy", "a trial", 0.3),
        ("noisy", "wards", 1.5),
    ],
)
def test_decisions_are_no_worse_than_from_the_values_given(kind, name, most):
    with caught():
        ratios = decisions.error_ratios(decisions.ANALYSES[kind][name], decisions.thinned_runs(8))
    assert np.nanmax(ratios) < most


def test_unrelated_outputs_do_not_blur_each_other(run, rng):
    idata, thinned = run
    x = group(thinned)["x"].values[0]
    wave = np.sin(20 * x[:, 0])
    outputs = np.column_stack([wave, np.exp(abs(x[:, 1])), x, x**2, rng.normal(size=(100, 3))])
    with caught():
        together = emulate(outputs, thinned, idata)
        alone = emulate(outputs[:, 1], thinned, idata)
    assert np.isin(together[..., 0], wave).all()
    np.testing.assert_allclose(together[..., 1].quantile(0.99), alone.quantile(0.99), rtol=0.05)


def test_a_tail_that_the_fit_cannot_resolve_is_not_blurred(run):
    idata, thinned = run
    x = group(thinned)["x"].values[0]
    loss = np.exp(abs(x[:, 0] + x[:, 1]))  # at least 1, with no tie to show it
    everywhere = emulate(loss, thinned, idata)
    assert everywhere.attrs["held_out_r2"] > 0.95
    np.testing.assert_allclose(everywhere.quantile([0, 0.05]), np.quantile(loss, [0, 0.05]), 0.02)


def test_identities_between_scalars_survive(run, rng):
    idata, thinned = run
    x = group(thinned)["x"].values[0]
    shares = softmax(x[:, :4] + rng.normal(0, [0, 0, 0.1, 2], (100, 4)), axis=1)
    many = softmax(0.3 * x @ rng.normal(size=(6, 150)), axis=1)
    claim = np.exp(0.5 * x[:, 0] + 0.1 * np.sin(3 * x[:, 1]))
    parts = np.column_stack([np.minimum(claim, 1), np.maximum(claim - 1, 0), 1 - claim])
    counts = np.round(500 * softmax(0.2 * x[:, :3], axis=1)).astype(int)
    counts[:, 2] = 500 - counts[:, :2].sum(axis=1)
    for values in (shares, many, parts, counts):
        with caught():
            everywhere = emulate(values, thinned, idata)
        np.testing.assert_allclose(everywhere.values.sum(axis=2), values[0].sum(), rtol=1e-6)
        assert np.all(everywhere.values.min(axis=(0, 1))[values.min(axis=0) >= 0] >= 0)
        assert len(np.unique(everywhere[..., 0])) > len(np.unique(values[:, 0]))


def test_only_ties_show_a_bound_and_they_keep_their_mass(run):
    idata, thinned = run

    def outputs(posterior):
        a, b = (posterior["x"].isel(x_dim_0=i, drop=True) for i in (0, 1))
        dead_zone = np.sign(b) * (abs(b) - 0.5).clip(0)
        return xr.Dataset({"profit": 270 + 100 * a, "loss": (a - 0.5).clip(0), "zone": dead_zone})

    assert outputs(group(thinned))["profit"].min() > 0 > outputs(idata)["profit"].min()
    with caught():
        everywhere = emulate(outputs(group(thinned)), thinned, idata)
    for name in ("profit", "loss"):
        np.testing.assert_allclose(everywhere[name], outputs(idata)[name], atol=0.01)
    mass = float((outputs(group(thinned))["zone"] == 0).mean())
    assert (everywhere["zone"] == 0).mean() == pytest.approx(mass, abs=0.01)


def test_replicates_cut_the_error_only_of_what_is_noise(run, rng):
    idata, thinned = run
    copies = repeat_chains(thinned, 16)
    x = group(copies)["x"].isel(POSITION, drop=True)
    values = xr.Dataset({"noisy": x + rng.normal(0, 3, x.shape), "rough": np.sin(1e3 * x)})
    table = mcse(values, thinned, idata)
    assert table.loc["noisy", "mean"] == pytest.approx(float(values["noisy"].mean()))
    np.testing.assert_allclose(table["mcse_mean"], [3 / 40, 0.5**0.5 / 10], rtol=0.3)
    for given, result in [(values.drop_vars("chain"), thinned), (values, copies)]:
        np.testing.assert_allclose(mcse(given, result, idata), table, rtol=0.2)
    with pytest.warns(SteinWarning, match="poorly"):
        assert emulate(values, copies, idata)["rough"].attrs["held_out_r2"] < 0.2


def test_failed_runs_cost_only_their_own_scalar(run):
    idata, thinned = run
    whole = growth(group(thinned))
    values = xr.Dataset({"whole": whole, "gaps": whole.where(whole < 1.5), "none": whole * np.nan})
    with pytest.warns(SteinWarning, match=r"missing at some draws: gaps \(\d+\), none \(100\)"):
        table = mcse(values, thinned, idata)
    np.testing.assert_array_equal(table.loc["whole"], mcse(whole, thinned, idata).iloc[0])
    assert table.loc["gaps", "mean"] == pytest.approx(float(values["gaps"].mean()))
    lost = stats.lognorm(0.5).mean() - table.loc["gaps", "mean"]
    assert table.loc["gaps", "mcse_mean"] == pytest.approx(lost, rel=0.2)
    assert table.loc["none"].isna().all()

    subset = whole.isel(draw=np.flatnonzero(whole[0] < 1.5)[::-1])
    np.testing.assert_allclose(mcse(subset, thinned, idata).iloc[0], table.loc["gaps"])
    masked = np.ma.masked_greater(whole.values[0], 1.5)
    for given in (masked, masked.tolist(), pd.Series(masked, dtype="Float64")):
        with pytest.warns(SteinWarning, match="missing"):
            np.testing.assert_allclose(mcse(given, thinned, idata).iloc[0], table.loc["gaps"])
    with pytest.warns(SteinWarning, match="missing"):
        everywhere = emulate(values, thinned, idata)
    np.testing.assert_allclose(everywhere["gaps"], growth(idata), rtol=1e-2)
    assert everywhere["none"].isnull().all()


def test_an_infinite_value_leaves_the_finite_quantiles(run):
    idata, thinned = run
    values = growth(group(thinned))
    endless = values.where(values < values.quantile(0.98), np.inf)
    with caught():
        row = mcse(endless, thinned, idata).iloc[0]
        everywhere = emulate(endless, thinned, idata)
    np.testing.assert_allclose(row[["lower", "upper"]], values.quantile([0.05, 0.95]))
    assert np.isfinite(row[["mcse_lower", "mcse_upper"]]).all()
    assert row["mean"] == row["mcse_mean"] == np.inf
    assert np.isinf(everywhere).mean() == pytest.approx(0.02, abs=0.003)
    assert everywhere.median() == pytest.approx(1, abs=0.05)


def test_tables_and_dicts_name_their_rows(run):
    idata, thinned = run
    values = xr.Dataset({"cost": growth(group(thinned)), "gain": group(thinned)["x"][..., 0]})
    values = values.drop_vars("x_dim_0", errors="ignore")
    expected = mcse(values, thinned, idata)
    arrays = {name: array.values[0] for name, array in values.items()}
    frame = pd.DataFrame(arrays)
    for given in (arrays, dict(values), dict(frame), frame, frame[::-1], values.to_dataframe()):
        pd.testing.assert_frame_equal(mcse(given, thinned, idata), expected)
        assert list(emulate(given, thinned, idata)) == ["cost", "gain"]
    pd.testing.assert_frame_equal(mcse(frame["cost"], thinned, idata), expected[:1])


def test_a_plain_array_is_in_the_order_that_the_result_is_stored_in(run, rng):
    idata, thinned = run
    shuffled = group(thinned).isel(draw=rng.permutation(100))
    for count in (100, 50):
        everywhere = emulate(growth(shuffled).values[0, :count], shuffled, idata)
        np.testing.assert_allclose(everywhere, growth(idata), rtol=1e-2)


@pytest.mark.parametrize("has_chains", [False, True])
def test_a_table_of_draws_is_a_trace(rng, has_chains):
    table = pd.DataFrame({"risk": rng.beta(5, 20, 4000), "cost": rng.gamma(9, 100, 4000)})
    table = table.set_axis([f"run {i}" for i in rng.permutation(4000)]).assign(arm="a")
    if has_chains:
        table = table.assign(chain=np.arange(4000) % 4, draw=np.arange(4000) // 4)
    before = table.copy()
    first = pm.stein_thin(table, draws=50)
    kept = pm.stein_thin(table, draws=100, keep=first, focus="risk")
    pd.testing.assert_frame_equal(kept, table.loc[kept.index])
    pd.testing.assert_frame_equal(kept[:50], first)
    assert abs(kept["cost"].mean() - table["cost"].mean()) < 0.03 * table["cost"].std()

    def outputs(rows):
        return pd.DataFrame(
            {"loss": rows["risk"] * rows["cost"], "odds": rows["risk"] / (1 - rows["risk"])}
        )

    values = outputs(kept).sample(90, random_state=0)
    everywhere = emulate(values, kept, table)
    assert everywhere.index.equals(table.index)
    assert ((everywhere - outputs(table)).std() < 0.01 * outputs(table).std()).all()
    pd.testing.assert_series_equal(
        emulate(values["loss"], kept, table), everywhere["loss"], rtol=0.05
    )
    assert everywhere.attrs["held_out_r2"]["loss"] > 0.99
    errors = mcse(values, kept, table)
    assert (abs(errors["mean"] - outputs(table).mean()) < 3 * errors["mcse_mean"]).all()
    pd.testing.assert_frame_equal(table, before)


def with_burn_in(rng):
    points = rng.normal(size=(4, 1000, 2))
    points[:, :30] += np.linspace(30, 5, 30)[:, None]
    return dataset(x=points.reshape(-1, 2)), normal_model(2), stats.norm()


def with_bias(rng, shift=0.5):
    return dataset(x=rng.normal(shift, 1.1, (4000, 2))), normal_model(2), stats.norm()


def with_stuck_modes(rng):
    parts = [pm.MvNormal.dist([mean, 0], np.eye(2)) for mean in (-6, 6)]
    with pm.Model() as model:
        pm.Mixture("x", [0.15, 0.85], parts)
    points = Mixture(offset=6, left=0.5, dimension=2).draw(rng, 4000, np.arange(4000) // 2000)
    exact = rng.normal(np.where(np.arange(400_000) < 60_000, -6, 6))
    return dataset(x=points), model, stats.rv_histogram(np.histogram(exact, 2000), density=False)


@pytest.mark.parametrize("build", [with_burn_in, with_bias, with_stuck_modes])
def test_what_thinning_removed_stays_out(rng, tmp_path, build):
    idata, model, exact = build(rng)
    with caught():
        pm.stein_thin(idata, model, draws=100).to_netcdf(tmp_path / "thinned.nc")
    thinned = az.from_netcdf(tmp_path / "thinned.nc")
    values = group(thinned)["x"].isel(POSITION)
    with pytest.warns(SteinWarning, match="gave way to copies"):
        everywhere = emulate(values, thinned, idata)
    row = mcse(values, thinned, idata).iloc[0]
    assert set(everywhere.coords) == set(idata.coords)
    assert stats.kstest(everywhere.values.ravel(), exact.cdf).statistic < 0.04
    assert abs(everywhere.quantile(0.99) - exact.ppf(0.99)) < 0.15
    assert abs(row["mean"] - exact.mean()) < 2 * row["mcse_mean"] < 0.25 * exact.std()
    for call in (mcse, emulate):
        with pytest.raises(ValueError, match=r"do not stand for idata.*stein_diagnostics"):
            call(values, group(thinned), idata)


def test_a_bias_too_mild_for_a_warning_stays_out_too(rng):
    idata = dataset(x=rng.normal(0.15, 1, (4000, 2)))
    thinned = pm.stein_thin(idata, normal_model(2), draws=100)
    with pytest.warns(SteinWarning, match="thinning corrected the run"):
        assert abs(emulate(group(thinned)["x"], thinned, idata).mean()) < 0.03


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("correlation", [0, 0.6])
def test_a_good_run_is_left_as_it_is(rng, plain, correlation):
    idata = dataset(x=autoregressive(rng, (20, 4000), correlation).T)
    thinned = pm.stein_thin(idata, normal_model(20), draws=100, plain=plain)
    everywhere = emulate(growth(group(thinned)), thinned, idata)
    xr.testing.assert_allclose(everywhere, growth(idata), rtol=1e-2)


def test_weights(rng):
    idata = dataset(x=rng.normal(0, 1.5, (4000, 2)))
    weights = np.exp(
        (stats.norm(1).logpdf(idata["x"]) - stats.norm(0, 1.5).logpdf(idata["x"])).sum(-1)
    )
    exact = stats.lognorm(0.5, scale=np.exp(0.7))
    thinned, plain = (thin(idata, weights=weights, plain=x) for x in (False, True))
    values = growth(group(thinned))
    with pytest.warns(SteinWarning, match="the draws have weights"):
        everywhere = emulate(values, thinned, idata)
    np.testing.assert_allclose(everywhere.quantile(TAILS), exact.ppf(TAILS), rtol=0.08)
    row = mcse(values, thinned, idata).iloc[0]
    assert abs(row["mean"] - exact.mean()) < 3 * row["mcse_mean"] < 0.12 * exact.std()
    assert mcse(values, plain, idata, weights=weights).iloc[0].equals(row)
    with pytest.raises(ValueError, match="Pass the weights"):
        mcse(values, plain, idata)


def test_kept_warmup_draws_and_empty_draws(rng):
    late, early = (dataset(x=rng.normal(size=(2000, 2))) for _ in range(2))
    idata = write_groups({"posterior": late, "warmup_posterior": early}, like=late)
    thinned = thin(idata, include_warmup=True)
    assert sources(thinned)["source_warmup"].any()
    everywhere = emulate(growth(group(thinned)), thinned, idata)
    xr.testing.assert_allclose(everywhere, growth(late), rtol=1e-2)

    interrupted = late.where((late["chain"] < 3) | (late["draw"] < 100))
    with caught():
        thinned = thin(interrupted)
        everywhere = emulate(growth(group(thinned)), thinned, interrupted)
    xr.testing.assert_allclose(everywhere, growth(interrupted), rtol=1e-2)


def test_evenly_spaced_and_twice_thinned_draws(run):
    idata, _ = run
    for result in (idata.isel(draw=slice(None, None, 40)), thin(thin(idata, 400))):
        everywhere = emulate(growth(group(result)), result, idata)
        xr.testing.assert_allclose(everywhere, growth(idata), rtol=1e-2)


def test_a_variable_that_was_computed_anew_does_not_hide_the_trace(run):
    idata = run[0].assign(mu=run[0]["x"].sum("x_dim_0"))
    thinned = thin(idata, plain=True)
    thinned = edited(thinned, lambda posterior: posterior.assign(mu=posterior["mu"] + 1))
    everywhere = emulate(growth(group(thinned)), thinned, idata)
    xr.testing.assert_allclose(everywhere, growth(idata), rtol=1e-2)


@pytest.mark.parametrize("call", [mcse, emulate])
def test_bad_input(run, rng, call):
    idata, thinned = run
    values = growth(group(thinned))
    other = dataset(x=rng.logistic(size=(4000, 6)))
    for arguments, message in [
        ((np.ones(99), thinned, idata), r"shape \(99,\), but thinned has 100 draws"),
        ((np.ones((3, 100)), thinned, idata), "Put the draws first"),
        ((1.0, thinned, idata), "Put the draws first"),
        ((growth(idata), thinned, idata), "3600 of the 4000 draws of values are not those"),
        (
            (np.ones((50, 100)), thinned, idata),
            "50 draws along its first axis, or 100 along axis 1",
        ),
        ((np.ones((100, 100)), thinned, idata), "or 100 along axis 1"),
        ((values, thinned, thinned), "holds every draw of idata"),
        ((values.mean("draw"), thinned, idata), "must run over the chain and draw"),
        ((values.isel(draw=slice(3)), thinned, idata), "at least 5"),
        ((values.astype(str), thinned, idata), "real numbers"),
        ((values, thinned, other), "another trace"),
        ((values.values, thin(other, plain=True), idata), "another trace"),
        ((values, thinned, idata.isel(chain=[0, 1])), "are not in idata"),
        ((np.ones((100, 0)), thinned, idata), "is empty"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call(*arguments)
