"""Regimes are exact, and no worse than with independent noise, however a step is written."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from pytensor.compile.ops import wrap_py

from tests.helpers import dataset
from tests.predictive.test_dependent import gains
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


def regimes(move, shape):
    """Return the regimes as (row, series, step)."""

    def step(regime, stay):
        following = pt.specify_shape(move(regime, stay).astype("int64"), shape)
        return following, collect_default_updates([following], inputs=[regime, stay])

    with pm.Model():
        start = [pt.zeros(shape, "int64")]
        path = pytensor.scan(step, None, start, [pm.Flat("stay")], n_steps=STEPS)[0]
        pm.Deterministic("y", path.reshape((STEPS, -1)).T)
        return simulate("y", trace=dataset(1, stay=STAY))


def assert_exact(y):
    changes = np.diff(y, prepend=0) != 0
    z = (changes.mean(axis=(1, 2)) - (1 - STAY)) / np.sqrt(STAY * (1 - STAY) / y[0].size)
    assert abs(z.mean()) < 0.4
    assert z.std() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("name", STEPS_OF)
@pytest.mark.parametrize("form", ["a vector", "a scalar"])
def test_regimes_are_exact(name, form):
    if form == "a vector":
        (y,) = regimes(STEPS_OF[name], (SERIES,))["y"]
    else:
        (y,) = regimes(STEPS_OF[name], ())["y"]
    assert_exact(y)
    if form == "a vector":
        assert gains(y)[0] < 1.25  # 1 but for chance


@wrap_py(itypes=[pt.lscalar, pt.lscalar], otypes=[pt.lscalar])
def by_hand(regime, stays):
    return np.asarray(regime if stays else 1 - regime)


def by_largest(regime, stay):
    logits = pt.log(pt.stack([1 - stay, stay])[NEXT[regime]])
    return pt.argmax(logits + pm.Gumbel.dist(0, 1, shape=2))


@pytest.mark.parametrize("move", [lambda x, stay: by_hand(x, pm.Bernoulli.dist(stay)), by_largest])
def test_a_step_with_any_op(move):
    assert_exact(regimes(move, ())["y"][0])
