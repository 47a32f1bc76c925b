"""Every sampler keeps to the documented memory, and gives up rather than take too long."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates

from pymc_stein.predictive.samplers.budget import MOST_ROWS, Cost
from tests.helpers import dataset
from tests.predictive.test_graphs import MU, TAU, assert_balanced_normals, simulate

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


# Each sampler, with its usual number of items, and the usual length of what one item reads.
SAMPLERS = {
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
    for name, (_, _, length) in SAMPLERS.items()
    for axis in ["draws", "replicates", "items", *["length"] * bool(length)]
]


@pytest.mark.parametrize(("name", "axis"), AXES)
def test_memory_at_ten_times_the_size(name, axis, fallbacks):
    """The limit is three times what is drawn, plus 50 MiB and what the model needs for one draw."""
    fallbacks.allow("less balance: 'y', because the memory")
    build, items, length = SAMPLERS[name]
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


@pytest.mark.parametrize("seed", range(20))
def test_parts_and_chunks_cover_everything_once(seed):
    rng = np.random.default_rng(seed)
    items, item_bytes, rows = (10 ** rng.uniform(0, [4, 8, 5])).astype(int).tolist()
    cost = Cost(
        items=items, item_bytes=item_bytes, chunk_seconds=0, row_seconds=0, pymc_row_seconds=0
    )
    parts = [range(rows)[part] for part in cost.parts(rows)]
    assert [row for part in parts for row in part] == list(range(rows))
    assert max(map(len, parts)) <= min(min(map(len, parts)) + 1, MOST_ROWS)
    assert [i for chunk in cost.chunks(rows) for i in range(items)[chunk]] == list(range(items))


SLOW = {
    "a long scan": lambda s: pm.GARCH11("slow", s, 0.2, 0.5, 1, shape=9000),
    "a wide Dirichlet": lambda s: pm.Dirichlet("slow", s * np.ones(5000)),
    "a wide multinomial": lambda s: pm.Multinomial("slow", 50, weights(s, 20_000)),
}


@pytest.mark.parametrize("name", SLOW)
def test_what_would_take_too_long_is_left_to_pymc(name, fallbacks):
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), tau := pm.HalfFlat("tau"), shape=200)
        SLOW[name](tau)
        drawn = simulate("y", "slow", trace=dataset(1, mu=MU[:10], tau=TAU[:10]))
    fallbacks.expect(r"would: 'slow' \(balancing would take over ten times as long\)\.")
    assert_balanced_normals(drawn["y"][0], MU[:10], TAU[:10], most=0.5)
