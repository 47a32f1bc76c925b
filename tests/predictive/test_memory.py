"""Every family keeps to the documented memory, and what cannot fit is refused."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates

from tests.helpers import dataset
from tests.predictive.test_graphs import simulate

pytestmark = pytest.mark.usefixtures("without_c")


def weights(m, length):
    return pt.special.softmax(m * np.linspace(-1, 1, length), axis=-1)


def topics(m, count, length):
    words = pt.stack([weights(m + i, length) for i in range(3)])
    return pm.Mixture("y", [0.2, 0.3, 0.5], pm.Categorical.dist(words), shape=count)


def coupled_series(m, count, length):
    def step(state, coupling):
        following = pm.Normal.dist(coupling @ state)
        return following, collect_default_updates([following], inputs=[state, coupling])

    coupling = m * np.eye(length) / 4
    paths = pytensor.scan(step, None, [pt.zeros(length)], [coupling], n_steps=count)[0]
    return pm.Deterministic("y", paths)


def summed(m, count, length):
    return pm.Deterministic("y", pm.Gamma("terms", 2 + m**2, 1, shape=(count, length)).sum(axis=-1))


# Each kind, with its usual number of items, and the usual length of what one item reads.
KINDS = {
    "normal": (lambda m, n, k: pm.Normal("y", m * np.ones(n), pt.exp(m * np.ones(n))), 3000, None),
    "beta": (lambda m, n, k: pm.Beta("y", 0.5 + m**2, 0.7, shape=n), 300, None),
    "counts": (lambda m, n, k: pm.ZeroInflatedPoisson("y", 0.7, pt.exp(m), shape=n), 1000, None),
    "a pool": (lambda m, n, k: pm.VonMises("y", m, 1, shape=n), 100, None),
    "rejection": (lambda m, n, k: pm.Truncated("y", pm.Rice.dist(1 + m**2), 1, shape=n), 30, None),
    "categories": (lambda m, n, k: pm.Categorical("y", weights(m, k) * np.ones((n, 1))), 100, 100),
    "a mixture": (
        lambda m, n, k: pm.NormalMixture("y", weights(m, k), m + np.arange(k), shape=n),
        300,
        30,
    ),
    "a mixture of categories": (topics, 20, 300),
    "a total": (summed, 30, 30),
    "short vectors": (
        lambda m, n, k: pm.MvNormal("y", m * np.ones((n, k)), np.eye(k) + 1),
        2000,
        2,
    ),
    "Dirichlet": (lambda m, n, k: pm.Dirichlet("y", weights(m, k), shape=(n, k)), 20, 20),
    "multinomial": (lambda m, n, k: pm.Multinomial("y", 50, weights(m, k), shape=(n, k)), 30, 100),
    "a scan": (coupled_series, 5, 50),
}
AXES = [
    (name, axis)
    for name, (_, _, length) in KINDS.items()
    for axis in ["draws", "replicates", "items", *["length"] * bool(length)]
]


@pytest.mark.grid
@pytest.mark.parametrize(("name", "axis"), AXES)
def test_memory_at_ten_times_the_size(name, axis):
    """The limit is three times what is drawn, plus 50 MiB and what the model needs for one draw."""
    build, items, length = KINDS[name]
    sizes = {"draws": 100, "replicates": 1, "items": items, "length": length or 0}
    sizes[axis] *= 10
    trace = dataset(1, mu=np.linspace(-1, 1, sizes["draws"]))
    with pm.Model():
        build(pm.Flat("mu"), sizes["items"], sizes["length"])
        simulate("y", trace=trace.isel(draw=[0]), random_seed=None)  # which loads compiled code
        tracemalloc.start()
        y = simulate("y", trace=trace, replicates=sizes["replicates"])["y"]
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    drawn = y.nbytes * (sizes["length"] if name == "a total" else 1)
    assert peak < 3 * drawn + 50 * 2**20


def test_many_rows_are_not_held_one_by_one():
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"))
        simulate("y")
        tracemalloc.start()
        y = simulate("y", replicates=400)["y"]
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 3 * y.nbytes + 3 * 2**20  # an array for each row would take 4 MiB more


@pytest.mark.parametrize("family", [pm.Normal, pm.Deterministic])
def test_what_cannot_fit_is_refused_at_once(family):
    with pm.Model():
        family("y", pm.Flat("mu") * pt.ones(10**6))
        with pytest.raises(MemoryError, match="fewer replicates"):
            simulate("y", replicates=10**5)


LARGE = {
    "a long scan": lambda s: pm.GARCH11("large", s, 0.2, 0.5, 1, shape=9000),
    "a wide Dirichlet": lambda s: pm.Dirichlet("large", s * np.ones(5000)),
    "a wide multinomial": lambda s: pm.Multinomial("large", 50_000, weights(s, 20_000)),
}


@pytest.mark.grid
@pytest.mark.parametrize("name", LARGE)
def test_what_is_long_or_wide_stays_balanced(name):
    with pm.Model():
        LARGE[name](pm.HalfFlat("tau"))
        (y,) = simulate("large", trace=dataset(1, tau=np.ones(10)))["large"]
    assert 10 * np.mean(np.diff(y.mean(axis=0)) ** 2) < 0.5 * np.mean(np.diff(y) ** 2)
