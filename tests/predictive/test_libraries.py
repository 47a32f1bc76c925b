"""The block replaces PyMC's call for this thread alone, and only while it is open."""

import asyncio
import pickle
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_stein import SteinWarning, balanced_noise, sample_posterior_predictive
from pymc_stein.model.adapters import Adapter
from tests.helpers import dataset, draw_as_bambi

pytestmark = pytest.mark.usefixtures("without_c")


@pytest.fixture
def is_balanced():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), observed=np.zeros(60))

    def predict():
        options = {"random_seed": 1, "progressbar": False, "return_inferencedata": False}
        (y,) = pm.sample_posterior_predictive(dataset(1, mu=np.zeros(100)), model, **options)["y"]
        assert y.std() == pytest.approx(1, abs=0.05)
        return 100 * np.mean(y.mean(axis=0) ** 2) < 0.1

    return predict


def test_blocks_nest_and_leave_other_threads_alone(is_balanced):
    original, draw = pm.sample_posterior_predictive, pm.draw
    with balanced_noise(), ThreadPoolExecutor(1) as other:
        with balanced_noise():
            assert is_balanced()
        assert is_balanced()
        assert not other.submit(is_balanced).result()
        assert pm.draw is draw
        kept = pm.sample_posterior_predictive
    assert pm.sample_posterior_predictive is original
    assert not is_balanced()
    assert kept.__doc__ == original.__doc__


def test_a_block_outlasts_another_threads(is_balanced):
    def in_a_block():
        with balanced_noise():
            return is_balanced()

    with balanced_noise(), ThreadPoolExecutor(1) as other:
        assert other.submit(in_a_block).result()
        assert is_balanced()


def test_blocks_overlap_in_tasks(is_balanced):
    original = pm.sample_posterior_predictive

    async def task(pauses, is_in_block):
        with balanced_noise() if is_in_block else nullcontext():
            for _ in range(pauses):
                await asyncio.sleep(0)
            return is_balanced()

    async def together():
        return await asyncio.gather(task(1, True), task(2, False), task(3, True))

    assert asyncio.run(together()) == [True, False, True]
    assert pm.sample_posterior_predictive is original


def test_pymcs_function_can_be_pickled_in_a_block(is_balanced):
    original = pm.sample_posterior_predictive
    with balanced_noise():
        pickles = [pickle.dumps(call) for call in (pm.sample_posterior_predictive, original)]
        assert is_balanced()
    assert [pickle.loads(pickled) for pickled in pickles] == [original] * 2


def test_an_error_restores_the_name_and_is_not_masked():
    original = pm.sample_posterior_predictive
    with pytest.raises(KeyError), balanced_noise():
        raise KeyError
    assert pm.sample_posterior_predictive is original


def test_a_block_that_balanced_nothing_says_so():
    with pytest.warns(SteinWarning, match="imported PyMC's function by name"), balanced_noise():
        pm.draw(pm.Normal.dist())


@pytest.mark.parametrize("name", ["normal", "categorical", "zero-inflated", "vectors"])
def test_arrays_over_chains_and_draws(rng, name):
    """Bambi draws all rows as one array."""
    m = rng.normal(0, 0.3, (2, 50, 80))
    p = stats.norm.cdf(m)
    pairs = np.stack([1 - p, p], axis=-1)
    variable, means = {
        "normal": lambda: (pm.Normal.dist(m, np.exp(m[..., :1])), m),
        "categorical": lambda: (pm.Categorical.dist(pairs), p),
        "zero-inflated": lambda: (pm.ZeroInflatedPoisson.dist(0.7, 4 * p), 2.8 * p),
        "vectors": lambda: (pm.DirichletMultinomial.dist(np.full(80, 9), 5 * pairs), 9 * pairs),
    }[name]()
    y = draw_as_bambi(variable, rng)
    assert (y.shape, y.dtype) == (means.shape, variable.dtype)
    noise = y - means
    assert 100 * np.mean(noise.mean(axis=(0, 1)) ** 2) < 0.3 * noise.var()
    assert abs(np.corrcoef(noise.ravel(), (means - means.mean()).ravel())[0, 1]) < 0.04


def test_another_library_needs_only_an_adapter(rng):
    class Doubling:
        """Its traces hold twice what was sampled."""

        with pm.Model() as inner:
            pm.Normal("y", pm.Normal("x"), 1e-6)

    class DoublingAdapter(Adapter):
        edits_traces = True
        model = Doubling.inner
        recognizes = staticmethod(lambda holder: isinstance(holder, Doubling))

        def list_conversions(self, attrs):
            return (True,)

        def unconvert(self, draws):
            return {name: values / 2 for name, values in draws.items()}

    trace = dataset(x=2 * rng.normal(size=2000))
    thinned = pm.stein_thin(trace, Doubling(), draws=50)
    assert float(thinned.posterior["x"].std()) == pytest.approx(2, rel=0.05)
    options = {"var_names": ["y"], "return_inferencedata": False}
    y = sample_posterior_predictive(thinned, Doubling(), **options)["y"]
    np.testing.assert_allclose(y, thinned.posterior["x"] / 2, atol=1e-4)
