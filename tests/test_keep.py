"""Topping up an earlier result."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

from pymc_stein import thin_array
from tests.helpers import caught, dataset, flat, group, normal_model, origins, scalar_errors


@pytest.mark.parametrize("dimension", [3, 30])
@pytest.mark.parametrize("sizes", [(100, 200), (25, 100), (100, 120)])
def test_a_topped_up_result_is_nearly_as_good_as_a_fresh_one(rng, dimension, sizes):
    reference = rng.normal(size=(200_000, dimension))
    errors = []
    for _ in range(4):
        points = rng.normal(size=(3000, dimension))
        first = thin_array(points, -points, sizes[0])
        more = thin_array(points, -points, sizes[1], keep=first)
        np.testing.assert_array_equal(more[: sizes[0]], first)
        assert len(set(more)) == sizes[1]
        fresh = thin_array(points, -points, sizes[1])
        errors.append([scalar_errors(points[rows], reference) for rows in (more, fresh)])
    topped_up, fresh = np.mean(errors, axis=0)
    assert np.all(topped_up < 2 * fresh)


def test_the_rest_make_up_for_a_poor_start(rng):
    points = rng.normal(size=(2000, 2))
    lopsided = np.flatnonzero(points[:, 0] > 0)[:30]
    rows = thin_array(points, None, 100, keep=lopsided, debias=False)
    assert abs(points[rows].mean(axis=0) - points.mean(axis=0)).max() < 0.02


@pytest.mark.parametrize("method", ["stein", "regularized"])
def test_a_published_method_goes_on_where_it_stopped(rng, method):
    points = rng.normal(size=(500, 2))
    options = {"logp": -(points**2).sum(1) / 2, "hessian_diag": -np.ones_like(points)}
    options |= {"method": method, "entropy_weight": 0.02 * (method == "regularized")}
    whole = thin_array(points, -points, 40, **options)
    np.testing.assert_array_equal(
        thin_array(points, -points, 40, keep=whole[:15], **options), whole
    )


def test_rows_that_the_search_would_not_look_at(rng):
    """A long run is searched in part, and a repeated draw only where it first occurs."""
    points = rng.normal(size=(20_000, 2)).repeat(2, axis=0)
    keep = np.arange(1, 40_000, 2000)
    for weights in (None, rng.random(40_000)):
        rows = thin_array(points, -points, 60, keep=keep, weights=weights)
        np.testing.assert_array_equal(rows[:20], keep)
        assert len(set(rows // 2)) == 60
        assert abs(points[rows].mean(axis=0)).max() < 0.03


@pytest.mark.parametrize("plain", [False, True])
def test_a_saved_result_with_a_goal_and_a_focus(rng, tmp_path, plain):
    idata, model = dataset(x=rng.normal(size=(4000, 8))), normal_model(8)
    focus = idata["x"].prod("x_dim_0").clip(-0.1, 0.1)
    pm.stein_thin(idata, model, draws=30, plain=plain).to_netcdf(tmp_path / "first.nc")
    first = az.from_netcdf(tmp_path / "first.nc")
    more = pm.stein_thin(idata, model, equivalent_draws=600, focus=focus, keep=first)
    np.testing.assert_array_equal(flat(more, "x")[:30], flat(first, "x"))
    assert group(more, "stein_diagnostics").attrs["equivalent_draws"] >= 600
    assert origins(pm.stein_thin(idata, model, equivalent_draws=10, keep=more)) == origins(more)
    assert origins(pm.stein_thin(idata, model, draws=30, keep=first)) == origins(more)[:30]


def test_weights_are_remembered_and_the_size_doubles(rng):
    idata = dataset(x=rng.normal(size=(2000, 2)))
    weights = np.exp(0.5 * idata["x"].isel(x_dim_0=0))
    first = pm.stein_thin(idata, draws=150, weights=weights, debias=False)
    more = pm.stein_thin(idata, keep=first, debias=False)
    assert len(origins(more)) == 300
    assert origins(more) == origins(pm.stein_thin(idata, keep=first, weights=weights, debias=False))
    assert flat(more, "x")[150:, 0].mean() == pytest.approx(0.5, abs=0.08)


def test_draws_of_discrete_variables_that_repeat(rng):
    idata = dataset(k=rng.integers(3, size=(1000, 2)))
    first = pm.stein_thin(idata, draws=40, debias=False, plain=True)
    more = pm.stein_thin(idata, draws=80, debias=False, keep=first)
    np.testing.assert_array_equal(flat(more, "k")[:40], flat(first, "k"))
    assert len(set(origins(more))) == 80


def test_shuffled_draws_keep_their_stored_order(rng):
    idata = dataset(x=rng.normal(size=(2000, 2))).assign_coords(chain=range(4), draw=range(500))
    stacked = idata.stack(sample=("chain", "draw")).isel(sample=rng.permutation(2000)[:30])
    result = group(pm.stein_thin(idata, draws=30)).isel(draw=rng.permutation(30))
    for first in (stacked, result):
        more = pm.stein_thin(idata, draws=60, keep=first)
        expected = first["x"].transpose(..., "x_dim_0").values.reshape(30, 2)
        np.testing.assert_array_equal(flat(more, "x")[:30], expected)


def test_draws_that_do_not_stand_for_the_run_need_a_record_or_weights(rng):
    idata = dataset(x=rng.normal(size=(4000, 2)))
    for weights in (np.exp(idata["x"][..., 0]), np.exp(-2 * idata["x"][..., 0] ** 2)):
        first = group(pm.stein_thin(idata, draws=80, weights=weights))
        with pytest.raises(ValueError, match=r"Pass the weights.*stein_diagnostics"):
            pm.stein_thin(idata, keep=first)
        more = flat(pm.stein_thin(idata, keep=first, weights=weights), "x")
        assert more[:, 0].std() == pytest.approx(flat(first, "x")[:, 0].std(), rel=0.05)


@pytest.mark.parametrize("size", [10, 30, 100])
def test_random_draws_of_the_run_are_never_refused(rng, size):
    for _ in range(15):
        idata = dataset(x=rng.standard_cauchy((600, 5)), rare=rng.random(600) < 0.01)
        first = idata.stack(sample=("chain", "draw")).isel(sample=rng.permutation(600)[:size])
        assert len(origins(pm.stein_thin(idata, draws=size, keep=first))) == size


def test_a_correction_outlasts_a_top_up(rng):
    idata, model = dataset(x=rng.normal(0.6, 1.1, (4000, 2))), normal_model(2)
    with caught():
        first = pm.stein_thin(idata, model, draws=60)
        top_ups = [pm.stein_thin(idata, keep=first), pm.stein_thin(idata, model, keep=group(first))]
    for more in top_ups:
        assert abs(flat(more, "x").mean(axis=0)).max() < 0.05


def test_bad_input(rng):
    points = rng.normal(size=(400, 2))
    idata = dataset(x=points)
    first = pm.stein_thin(idata, draws=20, debias=False)
    with pytest.raises(ValueError, match="draws=10, but keep has 20"):
        pm.stein_thin(idata, draws=10, debias=False, keep=first)
    with pytest.raises(ValueError, match="20 of the 20 draws of keep are not in idata"):
        pm.stein_thin(idata + 1, debias=False, keep=first)
    with pytest.raises(TypeError, match="For rows, use thin_array"):
        pm.stein_thin(idata, debias=False, keep=[1, 2])
    with pytest.raises(ValueError, match="draws to keep have no weight"):
        pm.stein_thin(idata, debias=False, keep=first, weights=points[:, 0] > 0)
    for keep, message in [
        ([400], "from 0 to 399"),
        ([-1], "from 0"),
        (points[:5], "row numbers"),
        ([3, 3], "more than once"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            thin_array(points, -points, 20, keep=keep)
