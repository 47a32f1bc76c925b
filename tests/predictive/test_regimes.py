"""A shock is sorted by the state that it leads to, also where the way there is not linear."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from pytensor.compile.ops import wrap_py

from tests.helpers import dataset
from tests.predictive.test_dependent import assert_gains, gains
from tests.predictive.test_graphs import LEVELS, simulate

pytestmark = pytest.mark.usefixtures("without_c")

STEPS, SERIES = 16, 40
STAY = 0.85 + 0.1 * LEVELS
NEXT = pt.as_tensor(np.array([[1, 0], [0, 1]]))

# Each keeps the regime with probability `stay`, and else changes it.
STEPS_OF = {
    "a switch": lambda x, stay: pt.switch(pm.Bernoulli.dist(stay, shape=x.shape), x, 1 - x),
    "a comparison": lambda x, stay: pt.neq(x, pm.Uniform.dist(shape=x.shape) > stay),
    "a threshold": lambda x, stay: pm.Uniform.dist(shape=x.shape) < pt.stack([1 - stay, stay])[x],
    "an index": lambda x, stay: NEXT[x, pm.Bernoulli.dist(stay, shape=x.shape)],
    "arithmetic": lambda x, stay: (
        (b := pm.Bernoulli.dist(stay, shape=x.shape)) * x + (1 - b) * (1 - x)
    ),
    "two shocks": lambda x, stay: pt.switch(
        pm.Bernoulli.dist(2 * stay - 1, shape=x.shape), x, pm.Bernoulli.dist(0.5, shape=x.shape)
    ),
}


def regimes(move, shape, *names, seed=1):
    """Return the regimes as (row, series, step), and any Deterministics that are named."""

    def step(regime, stay):
        following = pt.specify_shape(move(regime, stay).astype("int64"), shape)
        return following, collect_default_updates([following], inputs=[regime, stay])

    with pm.Model():
        start = [pt.zeros(shape, "int64")]
        path = pytensor.scan(step, None, start, [pm.Flat("stay")], n_steps=STEPS)[0]
        y = pm.Deterministic("y", path.reshape((STEPS, -1)).T)
        pm.Deterministic("time in it", y.sum(axis=-1, keepdims=True))
        return simulate(*names or ["y"], trace=dataset(1, stay=STAY), random_seed=seed)


def assert_exact(y):
    changes = np.diff(y, prepend=0) != 0
    z = (changes.mean(axis=(1, 2)) - (1 - STAY)) / np.sqrt(STAY * (1 - STAY) / y[0].size)
    assert abs(z.mean()) < 0.4
    assert z.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", STEPS_OF)
@pytest.mark.parametrize("form", ["a vector", "a scalar"])
def test_regimes_are_exact_and_balanced(name, form):
    if form == "a vector":
        (y,) = regimes(STEPS_OF[name], (SERIES,))["y"]
    else:
        y = np.hstack([regimes(STEPS_OF[name], (), seed=seed)["y"][0] for seed in range(8)])
    assert_exact(y)
    assert gains(y)[0] < 0.1


def test_a_wide_step_is_run_through_a_chunk_at_a_time():
    (y,) = regimes(STEPS_OF["a switch"], (500,))["y"]
    assert_exact(y)
    assert gains(y)[0] < 0.1


def test_a_total_of_regimes():
    (total,) = regimes(STEPS_OF["a switch"], (SERIES,), "time in it")["time in it"]
    assert_gains(total, mean=0.25, cdf=0.25)


@wrap_py(itypes=[pt.lscalar, pt.lscalar], otypes=[pt.lscalar])
def by_hand(regime, stays):
    return np.asarray(regime if stays else 1 - regime)


def by_largest(regime, stay):
    logits = pt.log(pt.stack([1 - stay, stay])[NEXT[regime]])
    return pt.argmax(logits + pm.Gumbel.dist(0, 1, shape=2))


@pytest.mark.parametrize(
    ("move", "op"),
    [(lambda x, stay: by_hand(x, pm.Bernoulli.dist(stay)), "by_hand"), (by_largest, "Argmax")],
)
def test_a_step_that_gains_little_is_named(move, op, fallbacks):
    assert_exact(regimes(move, ())["y"][0])
    fallbacks.expect(f"less balance: 'y', because a shock in its step cannot be sorted by .*{op}")
