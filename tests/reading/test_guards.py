"""Bad input, and input that is wrong without looking wrong."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

from pymc_stein import SteinWarning
from tests.helpers import PYMC_NUTS, caught, dataset, edited, group, origins, said


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda idata: edited(idata, posterior=None), ValueError, "no posterior group.*prior"),
        (
            lambda idata: group(idata).drop_vars("z"),
            ValueError,
            "lacks the model's free variables z",
        ),
        (
            lambda idata: group(idata).isel(school=[0, 1]),
            ValueError,
            r"'z' has shape \(2,\).*\(8,\)",
        ),
        (lambda idata: group(idata).isel(draw=[]), ValueError, "no draws"),
        (lambda idata: group(idata).mean("draw"), ValueError, "no draws"),
        (lambda idata: group(idata) * np.nan, ValueError, "1200 of 1200 draws have a NaN"),
        (lambda idata: -group(idata), ValueError, "1200 of 1200 draws"),
        (lambda idata: np.zeros((4, 10)), TypeError, "use thin_array"),
    ],
)
def test_bad_traces(idata, schools, spoil, error, message):
    with pytest.raises(error, match=message):
        pm.stein_thin(spoil(idata), schools)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"draws": -1}, ValueError, "at least 1"),
        ({"draws": 1201}, ValueError, "only 1200 draws"),
        ({"draws": 20_001}, ValueError, "over the limit of 20,000"),
        ({"method": "fast"}, ValueError, "Unknown method"),
        ({"hessian": "fd"}, ValueError, "Unknown hessian"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"model": None, "method": "stein"}, TypeError, "No model"),
        ({"model": 300}, TypeError, "draws=300"),
        ({"model": pm.Model()}, ValueError, "no free variables"),
    ],
)
def test_bad_options(idata, schools, options, error, message):
    with pytest.raises(error, match=message):
        pm.stein_thin(idata, **{"model": schools, **options})


def test_what_cannot_fit_is_refused_with_the_estimate():
    with pm.Model() as model:
        pm.Normal("x", shape=10**7)
    posterior = xr.Dataset({"x": (("chain", "draw", "i"), np.broadcast_to(0.0, (4, 10**4, 10**7)))})
    with pytest.raises(MemoryError, match=r"need about 17,881\.4 GiB"):
        pm.stein_thin(posterior, model)


def test_data_that_the_density_ignores_may_change():
    with pm.Model():
        pm.Deterministic("forecast", pm.Normal("x") * pm.Data("future", [1.0, 2]))
        idata = pm.sample(300, tune=200, chains=1, **PYMC_NUTS)
        expected = origins(pm.stein_thin(idata, draws=20))
        pm.set_data({"future": [3.0, 4, 5]})
        assert origins(pm.stein_thin(idata, draws=20)) == expected


def test_compound_steps_are_not_taken_for_a_changed_model():
    with pm.Model():
        x = pm.Normal("x")
        y = pm.Normal("y", x)
        idata = pm.sample(1000, tune=200, chains=1, step=[pm.NUTS([x]), pm.Slice([y])], **PYMC_NUTS)
        assert abs(group(pm.stein_thin(idata)).y.mean()) < 0.05


def test_non_finite_draws_are_left_out_and_counted(rng, normal):
    x = rng.normal(size=(400, 3))
    spoiled = np.vstack([[[np.nan, 0, 0], [np.inf, 0, 0], [1e200, 0, 0]], x])
    with pytest.warns(
        SteinWarning, match="3 of 403 draws have a NaN or infinite value or log dens"
    ):
        thinned = pm.stein_thin(dataset(1, x=spoiled), normal, draws=30)
    np.testing.assert_array_equal(
        group(thinned).x, group(pm.stein_thin(dataset(1, x=x), normal, draws=30)).x
    )
    assert thinned.stein_diagnostics.attrs["non_finite_draws"] == 3


def test_still_coordinates_and_chains_are_named(rng, normal):
    posterior = dataset(x=rng.normal(size=(2000, 3)) * [1, 1, 0]).assign_coords(chain=list("abcd"))
    posterior.x[2] = [2, 2, 0]
    with caught() as messages:
        kept = group(pm.stein_thin(posterior, normal, draws=100))
    assert len(messages) == 2
    assert said(messages, "selection: x[2].")
    assert said(messages, "single draw: c.")
    np.testing.assert_allclose(kept.x.mean("draw"), 0, atol=0.02)


def test_chains_that_disagree_without_a_valley_are_reported(rng, normal):
    x = rng.normal(size=(2000, 3)) * [0.2, 1, 1]
    x[:, 0] += np.repeat([-1, 1], 1000)
    with caught() as messages:
        pm.stein_thin(dataset(2, x=x), normal, draws=50)
    assert said(messages, "chains disagree about x[0]")
