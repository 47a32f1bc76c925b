"""Balancing can only help: where it fails PyMC's draws stand in, but a model's fault raises."""

import gc
import itertools
import subprocess
import sys
import tracemalloc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from pytensor.compile.mode import Mode
from pytensor.compile.ops import wrap_py
from pytensor.link.basic import PerformLinker
from scipy import stats

from pymc_stein import SteinWarning
from pymc_stein.predictive import request
from tests.helpers import dataset
from tests.predictive.test_graphs import MU, TAU, TRACE, assert_balanced_normals, simulate

pytestmark = pytest.mark.usefixtures("without_c")


def broken(*_, **__):
    raise RuntimeError("on purpose")


def new_groups():
    z = pm.Normal("z", shape=200)[pm.Data("group", np.arange(200)[::-1])]
    pm.Normal("y", pm.Flat("mu") + pm.HalfFlat("tau") * z, 1e-9)


def assert_exact(y):
    assert stats.kstest(((y - MU[:, None]) / TAU[:, None]).ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("target", ["translate._draw", "levels._fold"])
@pytest.mark.usefixtures("forgiving")
def test_a_part_that_fails_costs_only_balance(monkeypatch, fallbacks, target):
    monkeypatch.setattr(f"pymc_stein.predictive.{target}", broken)
    with pm.Model():
        new_groups()
        assert_exact(simulate("y")["y"][0])
    fallbacks.expect(r"would: 'y' \(RuntimeError: on purpose\), 'z'")


def test_a_class_that_pytensor_removes_costs_nothing_else():
    script = """
import pymc as pm, pytensor.tensor.random.basic as basic
del basic.GumbelRV, basic.ParetoRV
import pymc_stein
with pm.Model():
    pm.Normal("y", pm.Flat("mu"), observed=0.0)
    y = pymc_stein.sample_posterior_predictive([{"mu": 0.0}] * 100, return_inferencedata=False)["y"]
assert abs((y < 0).sum() - 50) <= 1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.usefixtures("forgiving")
def test_a_graph_that_cannot_be_handled_goes_to_pymc(monkeypatch):
    monkeypatch.setattr("pymc_stein.predictive.translate.stabilize", broken)
    with pm.Model():
        new_groups()
        with pytest.warns(SteinWarning, match="PyMC's own call.*on purpose") as said:
            y = simulate("y", replicates=2)["y"]
        pm.Deterministic(
            "overrun", pm.Normal("w", shape=3)[pm.Data("index", np.arange(500) * 10**6)]
        )
        with pytest.raises(IndexError):
            simulate("overrun")
    assert [warning.category for warning in said].count(SteinWarning) == 1
    assert y.shape == (2, 100, 200)
    assert abs(np.corrcoef((y - MU[:, None]).reshape(2, -1))[0, 1]) < 0.03
    assert_exact(y[1])


@pytest.mark.usefixtures("forgiving")
def test_only_the_variable_that_fails_goes_without(fallbacks):
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("tau"), shape=50)
        rare = [f"rare{i}" for i in range(5)]
        for name in rare:  # with no cdf of ours, and too few draws within the bounds
            pm.Truncated(name, pm.SkewNormal.dist(alpha=0), lower=3.0)
        few = TRACE.isel(draw=slice(4))  # PyMC draws each a thousand times over
        drawn = simulate("y", *rare, trace=few, compile_kwargs={"mode": "FAST_COMPILE"})
        alone = simulate("y", trace=few)
        assert_balanced_normals(simulate("y")["y"][0], MU, TAU)
    fallbacks.expect(r"would: ((, )?'rare.' \(ValueError: too few draws[^)]*\)){5}\.")
    np.testing.assert_allclose(drawn["y"], alone["y"], rtol=1e-12)
    assert min(drawn[name].min() for name in rare) > 3


def test_a_pool_fails_no_more_often_than_pymcs_draws():
    with pm.Model():
        pm.Flat("mu")
        pm.HurdlePoisson("claims", 0.3, 0.031, max_n_steps=400, shape=100)
        grid = np.linspace(0, 1, 20)
        pm.Truncated("flat", pm.Interpolated.dist(grid, np.ones(20)), lower=0.2, shape=3)
        pm.Truncated("tail", pm.Exponential.dist(2), lower=9.0, shape=20)
        drawn = simulate("claims", "flat", "tail")
    assert (drawn["claims"] > 0).mean() == pytest.approx(0.3, abs=0.005)
    assert drawn["flat"].mean() == pytest.approx(0.6, abs=0.01)
    assert drawn["tail"].mean() == pytest.approx(9.5, abs=0.01)


def chain_of_states(table, size):
    def step(state, table):
        following = state + pm.Bernoulli.dist(table[state[None]][0])
        return following, collect_default_updates([following])

    return pytensor.scan(step, None, [pt.zeros((), "int64")], [table], n_steps=50)[0]


FAULTS = {
    "negative scale": (lambda mu: pm.Normal("bad", 0, mu), ValueError),
    "indefinite": (lambda mu: pm.MvNormal("bad", cov=mu * np.eye(2)), np.linalg.LinAlgError),
    "flat": (lambda mu: pm.Flat("bad"), NotImplementedError),
    "hopeless truncation": (
        lambda mu: pm.Truncated("bad", pm.Poisson.dist(1), lower=30, max_n_steps=20),
        pm.exceptions.TruncationError,
    ),
    "random index": (
        lambda mu: pm.Normal(
            "bad", pt.log1mexp(-np.arange(1, 4) * abs(mu))[pm.Poisson.dist(1e7, size=9)]
        ),
        IndexError,
    ),
    "index in a scan": (
        lambda mu: pm.CustomDist(
            "bad",
            pt.sigmoid(mu) * pt.ones(3),
            dist=chain_of_states,
            signature="(k)->(t)",
            dtype="int64",
        ),
        IndexError,
    ),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.usefixtures("forgiving")
def test_a_fault_in_the_model_raises_and_is_named(name):
    build, kind = FAULTS[name]
    with pm.Model():
        pm.Normal("good", mu := pm.Flat("mu"))
        build(mu)
        with pytest.raises(kind, match="Cannot simulate 'bad':"):
            simulate("good", "bad")


def test_the_users_mode_runs_every_part():
    linked = []

    class Noting(PerformLinker):
        def make_all(self, *arguments, **options):
            linked.extend(str(node.op) for node in self.fgraph.apply_nodes)
            return super().make_all(*arguments, **options)

    def drift(x):
        return pt.sin(x), 1

    with pm.Model():
        start = pm.Normal.dist(pt.cosh(pm.Flat("mu") * np.ones(3))[pm.Categorical("k", [0.5, 0.5])])
        pm.EulerMaruyama("y", 0.1, lambda x, _: drift(x), (1.0,), init_dist=start, steps=3)
        simulate("y", compile_kwargs={"mode": Mode(Noting(), "fast_compile")})
    assert "Cosh" in linked
    assert any(name.startswith("Scan") for name in linked)


@pytest.mark.parametrize("where", ["first draw", "later draw", "simulation"])
def test_ctrl_c_gives_no_partial_result(monkeypatch, where):
    calls = itertools.count()

    def interrupt(*_, **__):
        if next(calls) == 3 * (where == "later draw"):
            raise KeyboardInterrupt

    with pm.Model():
        pm.Normal("y", pm.Flat("mu"))
        if where == "simulation":
            monkeypatch.setattr("pymc_stein.predictive.levels._fold", interrupt)
        else:
            monkeypatch.setattr(
                request._Notes, "jit_compile", lambda _, f: lambda *x: interrupt() or f(*x)
            )
        with pytest.raises(KeyboardInterrupt):
            simulate("y")


@pytest.mark.parametrize("form", ["side by side", "one after another", "a view", "in a scan"])
@pytensor.config.change_flags(cxx=pytensor.config.cxx)  # a scan's matrix is too slow without
def test_memory_does_not_grow_with_an_intermediate(form):
    """The matrix takes 122 MiB for all draws."""
    distance = np.abs(np.subtract.outer(*[np.linspace(0, 5, 400)] * 2))
    with pm.Model():
        contact = pt.exp(-pm.HalfFlat("tau") * distance)
        first = pm.Normal("first", contact[0, :3] if form == "a view" else contact.mean(0)[:3], 1)
        if form == "in a scan":

            def drift(x, tau):
                return pt.exp(-tau * distance - x**2).mean() - x, 1

            given = (contact[0, 1],)
            pm.EulerMaruyama("y", 0.1, drift, given, init_dist=pm.Normal.dist(), steps=2)
        else:
            pm.Normal(
                "y",
                (contact[:, :3] + (first if form == "one after another" else 0)).max()
                + contact.max(),
                1,
            )
        simulate("first", "y", trace=dataset(1, tau=TAU[:2]))
        tracemalloc.start()
        drawn = simulate("first", "y")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 50 * 2**20
    means = np.array([np.exp(-tau * distance[0]) for tau in TAU])
    expected = means[:, 0] if form == "a view" else means.mean(axis=1)
    assert drawn["first"][0, :, 0].mean() == pytest.approx(expected.mean(), abs=0.04)


def test_a_costly_value_is_computed_once_a_draw():
    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dvector])
    def costly(mu):
        calls.append(mu)
        return np.full(50, mu)

    with pm.Model():
        curve = costly(pm.Flat("mu"))
        pm.Normal("y", pm.Normal("level", curve) * curve)
        simulate("y")
    assert len(calls) == len(MU)


@pytest.mark.skipif(not pm.__version__.startswith("6."), reason="PyMC 5 has no frozen models")
def test_a_frozen_model_keeps_no_draws():
    from pymc.model.transform.optimization import freeze_model

    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=0.0)
    frozen, values = freeze_model(model), MU.copy()
    reference = weakref.ref(values)
    assert simulate("y", trace=dataset(1, mu=values), model=frozen)["y"].shape == (1, 100)
    assert simulate("y", trace=dataset(1, mu=MU[:7]), model=frozen)["y"].shape == (1, 7)
    del values
    gc.collect()
    assert reference() is None


def test_no_rows():
    with pm.Model():
        mu, none = pm.Flat("mu"), pm.Data("none", np.zeros(0, int))
        y = pm.Normal("y", mu + pm.Normal("effect", shape=3)[none])
        pm.Deterministic("total", y.sum())
        pm.MvNormal("vectors", mu, np.eye(2), size=none.shape)
        pm.Dirichlet("parts", np.ones(2), size=none.shape)
        pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(mu), steps=2, size=none.shape)
        drawn = simulate("y", "total", "vectors", "parts", "walk")
    assert [x.shape[2:] for x in drawn.values()] == [(0,), (), (0, 2), (0, 2), (0, 3)]
    assert not drawn["total"].any()
