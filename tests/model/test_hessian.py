import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.op import Op
from scipy import special, stats

from pymc_stein import SteinWarning, ksd, plot_ksd
from pymc_stein.graphs.compiling import PointFunction
from pymc_stein.model.hessian import HessianDiagonals
from pymc_stein.model.logp import trigamma
from tests.helpers import dataset, error_ratio, evaluated, group


class BlackBox(Op):
    """A NumPy function of a vector, whose derivative is another black box or is missing."""

    itypes = otypes = (pt.dvector,)

    def __init__(self, function, *derivatives):
        self.function, self.derivatives = function, derivatives

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.function(inputs[0])

    def grad(self, inputs, gradients):
        if not self.derivatives:
            raise NotImplementedError
        return [gradients[0] * BlackBox(*self.derivatives)(inputs[0])]

    def pullback(self, inputs, outputs, gradients):
        return self.grad(inputs, gradients)


def logistic_model(*derivatives):
    with pm.Model() as model:
        x = pt.specify_shape(pm.Flat("x", shape=2), (None,))
        box = BlackBox(stats.logistic.logpdf, *derivatives)
        box.itypes, box.otypes = [pt.dvector], [pt.dvector]
        pm.Potential("density", box(x))
    return model


def slope(x):
    return -np.tanh(x / 2)


def curvature(x):
    return -0.5 / np.cosh(x / 2) ** 2


@pytest.mark.parametrize(
    ("derivatives", "source"),
    [
        ((slope, curvature), "exact"),
        ((slope,), "finite-difference"),
        ((slope, lambda x: 1.2 * curvature(x)), "finite-difference"),
    ],
    ids=["right", "missing", "wrong"],
)
def test_auto_falls_back_when_it_must(rng, derivatives, source):
    model, posterior = logistic_model(*derivatives), dataset(x=rng.logistic(size=(400, 2)))
    sample = evaluated(posterior, model)
    np.testing.assert_allclose(
        sample.hessian_diag.evaluate(sample.points[0]), curvature(sample.points[0]), rtol=1e-6
    )
    thinned = pm.stein_thin(posterior, model, draws=20, method="regularized")
    assert thinned.stein_diagnostics.attrs["hessian"] == source


def test_exact_is_refused_if_missing_and_with_mismatch_if_wrong(rng):
    posterior = dataset(x=rng.logistic(size=(400, 2)))
    with pytest.raises(ValueError, match="no second derivative"):
        pm.stein_thin(posterior, logistic_model(slope), hessian="exact")
    with pytest.warns(SteinWarning, match="disagree with finite differences"):
        pm.stein_thin(posterior, logistic_model(slope, np.sin), hessian="exact")


@pytest.mark.usefixtures("without_c")
def test_censored_gamma_with_a_free_shape(rng):
    with pm.Model() as model:
        latent = pm.Gamma.dist(pm.LogNormal("shape"), 1)
        pm.Censored("y", latent, lower=None, upper=3, observed=[1.0, 3.0])
    sample = evaluated(dataset(shape=rng.lognormal(0.7, 0.4, 40)), model)
    u = sample.points[0, 0] + np.array([-1e-3, 0, 1e-3])
    logp = stats.norm.logpdf(u) + stats.gamma.logpdf(1, np.exp(u)) + stats.gamma.logsf(3, np.exp(u))
    assert sample.hessian_diag.evaluate(sample.points[0]) == pytest.approx(
        logp @ [1, -2, 1] / 1e-6, rel=1e-4
    )
    assert sample.hessian_diag.source == "finite-difference"


def test_no_gradient_gets_the_anchor_alone(rng):
    model, (x, reference) = logistic_model(), rng.logistic(size=(2, 2000, 2))
    with pytest.warns(SteinWarning, match="because the model has no gradient"):
        thinned = pm.stein_thin(dataset(x=x), model, draws=100)
    assert error_ratio(group(thinned).x.values, x, reference) < 0.3
    assert thinned.stein_diagnostics["ksd"].isnull().all()
    with pytest.raises(ValueError, match="no KSD"):
        plot_ksd(thinned)
    with pytest.raises(ValueError, match="needs a gradient"):
        pm.stein_thin(dataset(x=x), model, method="stein")
    with pytest.raises(ValueError, match="needs a gradient"):
        ksd(dataset(x=x), model)


@pytest.mark.parametrize("hessian", ["exact", "finite-difference"])
def test_sparse_models_take_few_products_and_survive_a_changing_pattern(rng, monkeypatch, hessian):
    with pm.Model() as model:
        x = pm.Flat("x", shape=60)
        coupling = pt.switch(x[0] > 3, (x[10] * x[20]) ** 2, 0)
        pm.Potential("chain", -pt.sum((x[1:] - x[:-1]) ** 2) / 2 - coupling)
    sample = evaluated(dataset(x=rng.uniform(-1, 1, (40, 60))), model, hessian)
    expected = -np.array([1.0, *[2] * 58, 1])
    np.testing.assert_allclose(sample.hessian_diag.evaluate(sample.points[0]), expected, rtol=1e-6)

    counts, products = [], HessianDiagonals._multiply

    def counting(self, point, vectors, source):
        counts.append(len(vectors))
        return products(self, point, vectors, source)

    monkeypatch.setattr(HessianDiagonals, "_multiply", counting)
    np.testing.assert_allclose(sample.hessian_diag.evaluate(sample.points[1]), expected, rtol=1e-6)
    assert sum(counts) == 4
    expected[[10, 20]] -= 2 * 4**2
    np.testing.assert_allclose(sample.hessian_diag.evaluate(np.full(60, 4.0)), expected, rtol=1e-6)


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_free_shape_parameters_have_exact_second_derivatives():
    with pm.Model() as model:
        pm.Potential("density", -pt.gammaln(pm.Flat("x")))
    x = np.geomspace(1e-3, 1e3, 24)
    np.testing.assert_allclose(trigamma(x), special.polygamma(1, x), rtol=1e-11)
    sample = evaluated(dataset(x=x[12:]), model)
    assert sample.hessian_diag.evaluate(np.array([2.0])) == pytest.approx(1 - np.pi**2 / 6)
    assert sample.hessian_diag.source == "exact"


def test_dense_products_are_batched_and_right(rng):
    design, b = rng.normal(size=(50, 40)), rng.normal(0, 0.1, (8, 40))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=design @ pm.Normal("b", shape=40), observed=np.arange(50) % 2)
    sample = evaluated(dataset(b=b), model, "exact")
    p = special.expit(b @ design.T)
    np.testing.assert_allclose(sample.hessian_diag(np.arange(8), 8), -1 - p * (1 - p) @ design**2)
    assert sample.hessian_diag._density.graphs.hessian_product.inputs[-1].ndim == 2


@pytest.mark.parametrize(("width", "laplacian"), [(3, "complete"), (60, "estimated from 5 of 60")])
def test_the_default_spends_little_on_second_derivatives(rng, monkeypatch, width, laplacian):
    with pm.Model() as model:
        pm.StudentT("x", nu=3, shape=width)
    x, counts, call = rng.standard_t(3, (2000, width)), [], PointFunction.__call__
    monkeypatch.setattr("pymc_stein.model.density.probe_for_boundary", lambda *_: None)
    monkeypatch.setattr(
        PointFunction, "__call__", lambda f, x, **data: counts.append(len(x)) or call(f, x, **data)
    )
    thinned = pm.stein_thin(dataset(x=x), model, draws=100)
    assert 2000 < sum(counts) <= 3000
    curves = group(thinned, "stein_diagnostics")
    assert curves.hessian == "finite-difference"
    assert curves.laplacian.startswith(laplacian)
    kept = group(thinned).x.values[0]
    exact = np.maximum(4 * (kept**2 - 3) / (3 + kept**2) ** 2, 0).sum(axis=0) @ x.var(axis=0)
    # The draws' own variances stand in for the weighted ones that scale the kernel.
    recorded = float(curves.lksd[-1] ** 2 - curves.ksd[-1] ** 2) * 100**2
    assert recorded == pytest.approx(exact, rel=0.3)
