"""The call stands in for PyMC's: the same groups, labels, types and rules."""

import gc
import warnings
import weakref
from unittest.mock import patch

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.pytensorf import find_rng_nodes

from pymc_stein import sample_posterior_predictive
from pymc_stein.predictive import program
from tests.helpers import dataset, edited, flat, group, read_groups

pytestmark = pytest.mark.usefixtures("without_c")
PYMC_6 = pm.__version__.startswith("6.")


def both(trace, model, **options):
    """Return our result and PyMC's, having checked that they differ only in their noise."""
    results = []
    for call in (sample_posterior_predictive, pm.sample_posterior_predictive):
        own = edited(trace) if hasattr(type(trace), "groups") else trace
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            result = call(own, model.copy(), random_seed=1, progressbar=False, **options)
        kinds = [w.category for w in said if issubclass(w.category, UserWarning)]
        results.append((result, kinds, result is own))
    (ours, *how), (theirs, *expected) = results
    assert (type(ours), how) == (type(theirs), expected)
    if isinstance(theirs, dict):
        assert [(k, x.shape, x.dtype) for k, x in ours.items()] == [
            (k, x.shape, x.dtype) for k, x in theirs.items()
        ]
        return ours, theirs
    assert list(read_groups(ours)) == list(read_groups(theirs))
    for a, b in zip(read_groups(ours).values(), read_groups(theirs).values(), strict=True):
        xr.testing.assert_equal(xr.zeros_like(a), xr.zeros_like(b))
        assert (dict(a.dtypes), set(a.attrs)) == (dict(b.dtypes), set(b.attrs))
    return ours, theirs


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"predictions": True},
        {"extend_inferencedata": True},
        {"predictions": True, "extend_inferencedata": True},
        {"return_inferencedata": False},
        {"var_names": ["theta", "y"]},
        {"var_names": []},
        {"idata_kwargs": {"coords": {"school": list("stuvwxyz")}}},
        {"compile_kwargs": {"mode": "FAST_COMPILE"}},
    ],
    ids=str,
)
def test_options(thinned, schools, options):
    both(thinned, schools, **options)


def test_forms_of_trace(idata, schools):
    few = group(idata).isel(draw=slice(4, 10))
    both(few, schools)
    both(few.transpose("draw", "chain", ...), schools)
    both([{"mu": 0.0, "tau": 1.0, "z": np.zeros(8)}] * 3, schools)
    both(few.isel(chain=0, drop=True), schools, sample_dims=["draw"])
    if PYMC_6:
        one = few.isel(chain=0, draw=0, drop=True)
        both(one, schools, sample_dims=[], return_inferencedata=False)
        both(one, schools, sample_dims=[])
    both(few.rename(school="groups"), schools, extend_inferencedata=True)
    both(az.extract(few), schools, sample_dims=["sample"], return_inferencedata=False)


def test_what_is_drawn_afresh_follows_pymcs_rules(thinned, schools):
    choices = [{"var_names": ["z", "theta"]}, {"var_names": ["mu"]}]
    if PYMC_6:
        choices += [{"sample_vars": ["z", "theta"]}, {"sample_vars": "mu", "backend": "numba"}]
        choices += [{"sample_vars": ["mu"], "var_names": ["theta"], "freeze_vars": ["theta"]}]
    for options in choices:
        ours, theirs = both(thinned, schools, return_inferencedata=False, **options)
        for name, values in ours.items():
            stored = group(thinned)[name].values
            assert np.allclose(values, stored) == np.allclose(theirs[name], stored)


def test_new_inputs_imputed_data_and_float32(rng):
    with pm.Model(coords={"case": range(3)}) as model:
        x = pm.Data("x", [1.0, 2, 3], dims="case")
        line = pm.Deterministic("line", pm.Normal("b") * x, dims="case")
        pm.Normal("y", line, 0.1, observed=np.zeros(3), dims="case", dtype="float32")
        pm.Normal("gappy", model["b"], observed=np.array([0, np.nan]))
        b = rng.normal(size=(50, 1))
        trace = dataset(1, b=b[:, 0], line=b * [1, 2, 3], gappy_unobserved=b + 7)
        pm.set_data({"x": [10.0, 20]}, coords={"case": ["p", "q"]})
    ours, _ = both(trace, model, predictions=True)
    outcomes = group(ours, "predictions")
    assert (outcomes.y[0] - b * [10, 20]).std() == pytest.approx(0.1, rel=0.2)
    np.testing.assert_array_equal(outcomes.gappy[0, :, 1], b[:, 0] + 7)


@pytest.mark.skipif(not PYMC_6, reason="pymc.dims is complete only in PyMC 6")
def test_labelled_dimensions(rng):
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(2), "b": range(40)}) as model:
        mean = pmd.Normal("mu", dims="a")
        pmd.Normal("y", mean, 1, dims=("b", "a"))
    mu = rng.normal([0, 5], size=(100, 2))
    ours, _ = both(dataset(1, mu=mu), model, var_names=["y"])
    assert abs(group(ours, "posterior_predictive").y[0].mean("draw") - mu.mean(0)).max() < 0.04


def test_variables_are_read_by_their_dimensions_names(rng):
    with pm.Model(coords={"group": range(3), "term": range(3)}) as model:
        pm.Normal("y", pm.Flat("effect", dims=("group", "term")), 1e-9, dims=("group", "term"))
    trace = xr.Dataset(
        {"effect": (("chain", "draw", "term", "group"), rng.normal(size=(1, 9, 3, 3)))}
    )
    trace = trace.assign_coords(chain=[0], draw=range(9), group=range(3), term=range(3))
    y = group(sample_posterior_predictive(trace, model, ["y"]), "posterior_predictive").y
    assert abs(y - trace.effect).max() < 1e-6


def test_a_repeated_call_compiles_nothing(thinned, schools):
    sample_posterior_predictive(thinned, schools)
    with patch.object(program, "compile_slow_parts") as compile_again:
        sample_posterior_predictive(thinned, schools, random_seed=2, replicates=3)
    assert not compile_again.called


def test_a_model_that_has_changed_is_not_taken_for_the_old_one():
    options = {"var_names": ["y"], "return_inferencedata": False, "random_seed": 1}
    trace = dataset(1, mu=np.zeros(10))
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu") + pm.Data("x", np.zeros(2)))
    first = sample_posterior_predictive(trace, model, **options)["y"]
    pm.set_data({"x": np.full(3, 5.0)}, model)
    second = sample_posterior_predictive(trace, model, **options)["y"]
    np.testing.assert_allclose(second[..., :2] - first, 5)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


def test_seeds_and_that_nothing_is_changed(thinned, schools):
    def outcomes(seed):
        return sample_posterior_predictive(
            thinned, schools, random_seed=seed, return_inferencedata=False
        )["y"]

    def state():
        generators = find_rng_nodes(schools.basic_RVs)
        return list(schools.observed_RVs), [x.get_value().bit_generator.state for x in generators]

    before, groups = state(), {k: x.copy(deep=True) for k, x in read_groups(thinned).items()}
    np.testing.assert_array_equal(outcomes(3), outcomes(3))
    for seed in (None, np.random.default_rng(1), np.random.RandomState(1)):
        a, b = ((outcomes(seed) - flat(thinned, "theta")).ravel() for _ in range(2))
        assert abs(np.corrcoef(a, b)[0, 1]) < 0.3
    assert state() == before
    assert list(read_groups(thinned)) == list(groups)
    for name, values in read_groups(thinned).items():
        xr.testing.assert_identical(values, groups[name])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"replicates": 0}, ValueError, "replicates must be at least 1"),
        ({"replicates": 1.5}, TypeError, "whole number"),
        ({"model": None}, TypeError, "No model"),
        ({"var_names": ["nope"]}, KeyError, "nope"),
        ({"draws": 5}, TypeError, "draws"),
        ({"trace": np.zeros(3)}, TypeError, "Unsupported type"),
        ({"trace": []}, ValueError, "no draws"),
    ],
)
def test_bad_input(thinned, schools, options, error, message):
    with pytest.raises(error, match=message):
        sample_posterior_predictive(**{"trace": thinned, "model": schools} | options)
