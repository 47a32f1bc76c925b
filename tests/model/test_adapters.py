"""Stand-ins for the libraries' model objects. tests/libraries has the real ones."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.sparse
import pytest
import scipy.sparse

from pymc_stein import ModelMismatchError, SteinWarning, sample_posterior_predictive
from tests.helpers import PYMC_NUTS, dataset, edited, evaluated, group, origins

SEEDED = {"random_seed": 1, "progressbar": False}
GROUPS = np.arange(24) % 4
X = np.random.default_rng(0).normal(2, 1, 24)
Y = np.random.default_rng(1).normal(X + GROUPS / 2)


def held_like_bambi(model):
    return SimpleNamespace(backend=SimpleNamespace(model=model), center_predictors=True)


def signed_by_bambi(idata, dropped=()):
    posterior = group(idata).drop_vars(dropped).assign_attrs(modeling_interface="bambi")
    return edited(idata, posterior=posterior)


@pytest.fixture(scope="module")
def rewritten():
    """A model as Bambi builds it after its rewrite, with a mean for the group effects."""
    indicators = scipy.sparse.csr_matrix(np.eye(4)[GROUPS])
    with pm.Model(coords={"group": range(4)}) as model:
        x = pm.Data("x_data", X)
        centered = pm.Normal("Intercept_centered", 0, 3)
        slope = pm.Normal("x")
        pm.Deterministic("Intercept", centered - slope * X.mean())
        offset = pm.Normal("1|group_offset", dims="group")
        effect = pm.Normal("1|group_mu") + pm.LogNormal("1|group_sigma", -1, 0.3) * offset
        effect = pm.Deterministic("1|group", effect, dims="group")
        parts = (indicators.data, indicators.indices, indicators.indptr)
        parts = [pm.Data(f"part_{number}", part) for number, part in enumerate(parts)]
        matrix = pytensor.sparse.CSR(*parts, np.array(indicators.shape, "int32"))
        by_row = pytensor.sparse.structured_dot(matrix, effect[:, None])[:, 0]
        pm.Normal("y", centered + slope * (x - X.mean()) + by_row, observed=Y)
        return model, pm.sample(400, tune=300, chains=2, **PYMC_NUTS)


@pytest.mark.parametrize("dropped", [[], ["1|group_offset", "Intercept_centered"]])
def test_bambi_after_its_rewrite(rewritten, dropped):
    model, whole = rewritten
    holder = held_like_bambi(model)
    idata = signed_by_bambi(whole, dropped)
    np.testing.assert_allclose(evaluated(idata, holder).points, evaluated(whole, model).points)
    thinned = pm.stein_thin(idata, holder, draws=40)
    expected = pm.stein_thin(whole, model, draws=40)
    assert origins(thinned) == origins(expected)
    assert group(thinned, "stein_diagnostics").attrs["witness"] == "log density"

    options = {"return_inferencedata": False, **SEEDED}
    np.testing.assert_allclose(
        sample_posterior_predictive(thinned, holder, **options)["y"],
        sample_posterior_predictive(expected, model, **options)["y"],
    )


def test_offsets_that_do_not_give_the_stored_effects_are_not_used(rng):
    with pm.Model() as model:
        pm.Deterministic("1|group", pm.Normal("1|group_offset") ** 3)
    idata = dataset(**{"1|group": rng.normal(size=400) ** 3})
    with pytest.raises(ModelMismatchError, match=r"cannot be rebuilt.*omit_offsets=False"):
        pm.stein_thin(idata, held_like_bambi(model), draws=20)


@pytest.fixture(scope="module")
def unknown():
    """Nothing here is named as in a release of Bambi that we know."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("Intercept", 0, 3) + pm.Normal("x") * (X - X.mean()), observed=Y)
        return model, pm.sample(400, tune=300, chains=2, **PYMC_NUTS)


def test_an_unknown_layout_is_used_as_it_is(unknown):
    model, whole = unknown
    thinned = pm.stein_thin(signed_by_bambi(whole), held_like_bambi(model), draws=40)
    assert origins(thinned) == origins(pm.stein_thin(whole, model, draws=40))
    options = {"return_inferencedata": False, **SEEDED}
    np.testing.assert_array_equal(
        sample_posterior_predictive(thinned, held_like_bambi(model), **options)["y"],
        sample_posterior_predictive(edited(thinned, _unsigned), model, **options)["y"],
    )


def _unsigned(part):
    return part.drop_attrs(deep=False)


def test_the_model_check_decides_for_an_unknown_layout(unknown):
    model, whole = unknown
    holder = held_like_bambi(model)
    posterior = group(signed_by_bambi(whole))
    moved = posterior.assign(Intercept=posterior.Intercept - posterior.x * X.mean())
    for call in (pm.stein_thin, sample_posterior_predictive):
        with pytest.raises(ModelMismatchError, match="the draws were edited"):
            call(edited(whole, posterior=moved), holder)
    with pytest.warns(SteinWarning, match="release of Bambi is not known"):
        sample_posterior_predictive(moved.isel(draw=slice(20)).drop_attrs(), holder, **SEEDED)


def test_an_object_that_holds_one_model_under_any_name(unknown):
    model, idata = unknown
    expected = origins(pm.stein_thin(idata, model, draws=20))
    for holder in (SimpleNamespace(pymc_model=model), SimpleNamespace(first=model, again=model)):
        assert origins(pm.stein_thin(idata, holder, draws=20)) == expected
    with pytest.raises(TypeError, match=r"several PyMC models.*prior.*Pass the pm\.Model"):
        pm.stein_thin(idata, SimpleNamespace(fitted=model, prior=pm.Model()))
    with pytest.raises(ValueError, match=r"or pass the pm\.Model"):
        pm.stein_thin(idata, SimpleNamespace(fit=print, hidden={"model": model}))


class MMM:
    __module__ = "pymc_marketing.mmm"

    def __init__(self, model):
        self.model = model


def test_a_frozen_copy_gives_the_same_density_and_follows_the_data():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", shape=2)
        pm.Normal("y", pm.Normal("a") * pm.Data("x", X), spread.sum(), observed=Y)
    prior = group(pm.sample_prior_predictive(50, model, ["spread", "a"], random_seed=1), "prior")
    for inputs in (X, X + 1):
        pm.set_data({"x": inputs}, model)
        frozen, plain = (evaluated(prior, given) for given in (MMM(model), model))
        np.testing.assert_allclose(frozen.logp, plain.logp)
        np.testing.assert_allclose(np.sort(frozen.scores), np.sort(plain.scores))
