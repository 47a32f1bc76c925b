from types import SimpleNamespace

import bambi as bmb
import numpy as np
import pymc as pm
import pytest

from pymc_stein import sample_posterior_predictive, summary
from tests.helpers import caught, dataset, edited, evaluated, flat, group, origins, sources


def test_dropped_offsets_are_rebuilt(data):
    data["kind"] = np.array(list("abc"))[np.arange(60) // 20]
    model = bmb.Model("y ~ x + (kind | group)", data)
    whole = model.fit(400, tune=400, omit_offsets=False)
    offsets = [name for name in group(whole).data_vars if name.endswith("_offset")]
    assert len(offsets) == 2
    default = edited(whole, posterior=group(whole).drop_vars(offsets))
    np.testing.assert_allclose(evaluated(default, model).points, evaluated(whole, model).points)

    thinned = pm.stein_thin(default, model, draws=100)
    assert flat(model.predict(thinned, inplace=False), "mu").shape == (100, 60)
    assert summary(thinned, default)["shift"].abs().max() < 0.2
    # Without Bambi's signature or the sampler's log density, the intercept is still found moved.
    bare = group(default).drop_attrs()
    assert origins(pm.stein_thin(bare, model, draws=100)) == origins(thinned)
    with pytest.raises(ValueError, match=r"the bambi\.Model itself"):
        pm.stein_thin(whole, model.backend.model)


def test_a_predictor_named_like_a_centred_intercept(data, rng):
    data = data.assign(y=(data.y > 3).astype(int), p_centered=rng.normal(size=60))
    model = bmb.Model("y ~ x + p_centered", data, family="bernoulli")
    idata = model.fit(200, tune=200)
    outcomes = sample_posterior_predictive(idata, model, return_inferencedata=False)["y"]
    expected = flat(model.predict(idata, inplace=False), "p").mean(axis=0)
    np.testing.assert_allclose(outcomes.mean(axis=(0, 1)), expected, atol=0.06)


def test_vi_draws_keep_their_intercept(data):
    model = bmb.Model("y ~ x", data)
    with pytest.raises(ValueError, match="not built"):
        pm.stein_thin(dataset(x=np.zeros(8)), model)
    options = {"n": 4000, "obj_optimizer": pm.adam(learning_rate=0.01), "progressbar": False}
    idata = model.fit(inference_method="vi", random_seed=1, **options).sample(1000, random_seed=1)
    with caught():
        ours, inner = (pm.stein_thin(idata, m, draws=50) for m in (model, model.backend.model))
    assert origins(ours) == origins(inner)


def test_warmup_held_models_and_simulated_outcomes(data):
    data["x"] += 10
    model = bmb.Model("y ~ x + (1 | group)", data)
    idata = model.fit(500, tune=300, inference_method="pymc", discard_tuned_samples=False)
    for debias in (True, False):
        with caught():
            thinned = pm.stein_thin(idata, model, draws=100, include_warmup=True, debias=debias)
        is_early = sources(thinned).source_warmup.values
        kept = group(thinned).isel(chain=0, draw=is_early)
        labels = sources(thinned).isel(draw=is_early).drop_vars("draw")
        early = group(idata, "warmup_posterior").sel(
            chain=labels.source_chain, draw=labels.source_draw
        )
        assert kept.sizes["draw"] > 5
        np.testing.assert_allclose(kept.Intercept, early.Intercept - data.x.mean() * early.x)

    holder = SimpleNamespace(model=model)
    thinned = pm.stein_thin(idata, holder, draws=100)
    assert group(thinned).equals(group(pm.stein_thin(idata, model, draws=100)))
    expected = flat(model.predict(thinned, inplace=False), "mu")
    outcomes = sample_posterior_predictive(thinned, holder, return_inferencedata=False)["y"][0]
    assert ((outcomes - expected) / flat(thinned, "sigma")).std() == pytest.approx(1, abs=0.02)
    assert np.abs(outcomes.mean(axis=0) - expected.mean(axis=0)).max() < 0.06
