"""Each model's points, log density and derivatives, against PyMC's own functions."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_stein.reading.interpreted_trace import read_unchecked
from pymc_stein.reading.loader import DrawLoader
from pymc_stein.traces.trace import Trace
from tests.helpers import (
    caught,
    dataset,
    error_ratio,
    evaluated,
    group,
    naive_errors,
    origins,
    scalar_errors,
)

Y = np.array([0.3, -1.2, 0.8, 1.9, 0.1])


def dependent_bounds():
    low = pm.Normal("low")
    high = pm.TruncatedNormal("high", 2, 1, lower=low)
    pm.Uniform("between", low, high + pm.Data("margin", 1.0), shape=2)


def constrained_vectors():
    pm.Dirichlet("simplex", [[2, 3, 4], [1, 2, 3]])
    pm.ZeroSumNormal("zero_sum", shape=(3, 4), n_zerosum_axes=2)
    pm.Normal("ordered", [-1, 0, 1], transform=pm.distributions.transforms.ordered)


def lkj():
    chol, _, _ = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", np.zeros(3), chol=chol, observed=Y[:3])


def mixture():
    pm.NormalMixture("y", pm.Dirichlet("w", [2, 2]), pm.Normal("mu", shape=2), observed=Y)


def gaussian_process():
    covariance = pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))
    noise = pm.HalfNormal("noise")
    pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", np.arange(5.0)[:, None], Y, noise)


def scan():
    rate, start = pm.Normal("rate", 0, 0.5), pm.Normal("start")
    path = pytensor.scan(
        lambda state, rate: pt.tanh(rate * state) + state / 2,
        outputs_info=start,
        non_sequences=rate,
        n_steps=5,
        return_updates=False,
    )
    pm.Normal("y", path, observed=Y)


def imputed_flat_potential_nested():
    with pm.Model("outer"), pm.Model("inner"):
        mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma")
    pm.Potential("penalty", -(mu**2) - sigma)
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Gamma("y", 2 + mu**2, sigma, observed=np.where(Y > 0.2, Y, np.nan))


def labelled_dims():
    import pymc.dims as pmd

    pm.modelcontext(None).add_coords({"a": range(2), "b": range(5)})
    scale = pmd.HalfNormal("scale", dims="a")
    effect = pmd.ZeroSumNormal("effect", core_dims="b", dims=("a", "b"))
    pmd.Normal("y", (scale * effect).sum("a"), observed=pmd.as_xtensor(Y, dims=("b",)))


def one_parameter():
    pm.Binomial("y", 10, pm.Beta("p", 2, 2), observed=7)


MODELS = [
    dependent_bounds,
    constrained_vectors,
    lkj,
    mixture,
    gaussian_process,
    scan,
    imputed_flat_potential_nested,
    labelled_dims,
    one_parameter,
]
# The others observe nothing, or only their free variables and a covariance.
WITH_PREDICTIONS = [imputed_flat_potential_nested, labelled_dims]


@pytest.mark.usefixtures("without_c")
@pytest.mark.parametrize("build", MODELS)
def test_points_and_derivatives(rng, build, caplog):
    caplog.set_level("INFO", "pymc.stein_thin")
    with pm.Model() as model:
        build()
    values = [model.rvs_to_values[rv] for rv in model.free_RVs]
    outputs = [model.logp(), *model.replace_rvs_by_values(model.free_RVs)]
    function = pm.compile(values, outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    shapes = [model.eval_rv_shapes()[value.name] for value in values]
    edges = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def at(point):
        return function(*map(np.reshape, np.split(point, edges[:-1]), shapes))

    points = rng.normal(0, 0.5, (12, edges[-1]))
    logp, *draws = map(np.array, zip(*map(at, points), strict=True))
    posterior = dataset(2, **{rv.name: x for rv, x in zip(model.free_RVs, draws, strict=True)})
    sample = evaluated(posterior, model)
    np.testing.assert_allclose(sample.points, points, atol=1e-9)
    np.testing.assert_allclose(sample.logp, logp, rtol=1e-9)
    steps = 1e-4 * np.eye(edges[-1])
    ahead, behind = (np.array([at(x)[0] for x in points[0] + h]) for h in (steps, -steps))
    np.testing.assert_allclose(sample.scores[0], (ahead - behind) / 2e-4, rtol=1e-5, atol=1e-6)
    curvatures = (ahead - 2 * logp[0] + behind) / 1e-8
    np.testing.assert_allclose(
        sample.hessian_diag.evaluate(points[0]), curvatures, rtol=1e-4, atol=1e-4
    )
    assert sample.describe_obstacle(sample) is None
    predicted = sample.predict(sample.points).values
    assert ("not matched" in caplog.text) == (build is scan)
    assert (predicted is not None and len(predicted) == len(points)) == (build in WITH_PREDICTIONS)

    thinned = pm.stein_thin(posterior, model, draws=4, method="regularized")
    assert np.isfinite(thinned.stein_diagnostics["lksd"]).all()


@pytest.mark.parametrize("hessian", ["exact", "finite-difference"])
def test_closed_forms_with_jacobian_and_sign(rng, hessian):
    with pm.Model() as model:
        pm.Gamma("g", 3, 2)
        pm.StudentT("t", nu=4)
    g, t = rng.gamma(3, 0.5, 40), rng.standard_t(4, 40) * 3
    sample = evaluated(dataset(g=g, t=t), model, hessian)
    np.testing.assert_allclose(sample.points, np.column_stack([np.log(g), t]))
    np.testing.assert_allclose(sample.scores.T, [3 - 2 * g, -5 * t / (4 + t**2)])
    expected = [-2 * g, 5 * (t**2 - 4) / (4 + t**2) ** 2]
    np.testing.assert_allclose(
        np.transpose([*map(sample.hessian_diag.evaluate, sample.points)]), expected, atol=1e-6
    )
    assert sample.hessian_diag.source == hessian


@pytest.mark.parametrize("hessian", ["auto", "finite-difference"])
def test_units_do_not_matter(rng, hessian):
    with pm.Model() as model:
        unit = pm.Data("unit", np.ones(3))
        pm.StudentT("t", nu=5, sigma=unit[:2], shape=2)
        pm.Gamma("g", 3, 1 / unit[2])
    t, g = rng.standard_t(5, (1000, 2)), rng.gamma(3, size=1000)
    selections = []
    for units in ([1.0, 1, 1], [1e-7, 1e7, 1e7], [1e7, 1e-7, 1e-7]):
        pm.set_data({"unit": units}, model=model)
        posterior = dataset(t=t * units[:2], g=g * units[2])
        selections.append(origins(pm.stein_thin(posterior, model, draws=50, hessian=hessian)))
    assert set(selections[0]) == set(selections[1]) == set(selections[2])


def test_float32(rng):
    x, g = rng.normal(5, 2, (2, 2000)), rng.gamma(3, size=(2, 2000))
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("x", 5, 2)
            pm.Gamma("g", 3, 1)
        posterior = dataset(x=x[0].astype("f4"), g=g[0].astype("f4"))
        thinned = pm.stein_thin(posterior, model, draws=100)
        published = pm.stein_thin(posterior, model, draws=10, method="regularized")
    kept = group(thinned)
    assert kept.x.dtype == np.float32
    assert published.stein_diagnostics.attrs["hessian"] == "exact"
    sets = [
        np.column_stack([a, np.log(b)])
        for a, b in [(kept.x[0], kept.g[0]), *zip(x, g, strict=True)]
    ]
    assert error_ratio(*sets) < 0.3


def test_a_variable_added_after_a_first_call_is_seen(rng):
    with pm.Model() as model:
        x = pm.Normal("x")
        posterior = dataset(x=rng.normal(size=400))
        evaluated(posterior, model)
        pm.Potential("pull", 2 * x)
    sample = evaluated(posterior, model)
    np.testing.assert_allclose(sample.scores, 2 - sample.points)


def test_a_random_density_gets_the_anchor_alone(rng):
    with pm.Model() as model:
        batch = pm.Minibatch(rng.normal(size=100), batch_size=10)
        pm.Normal("y", pm.Normal("mu"), observed=batch, total_size=100)
    mu = rng.normal(0.1, 0.1, 1000)
    with caught() as messages:
        kept = group(pm.stein_thin(dataset(mu=mu), model)).mu
    assert len(messages) == 1
    assert "no gradient" in messages[0]
    assert float(kept.mean()) == pytest.approx(mu.mean(), abs=1e-3)


def test_shapes_are_found_without_drawing_or_reseeding(rng):
    with pm.Model(coords={"group": list("ab")}) as model:
        flat = pm.Flat("flat", dims="group")
        x = pm.Normal("x", flat, shape=pm.Data("size", np.ones(2)).shape)
        pm.Potential("prior", -(flat**2).sum() / 2)
    generator = x.owner.inputs[0]
    state = generator.get_value().bit_generator.state
    draws = {"flat": rng.normal(size=(8, 2)), "x": rng.normal(size=(8, 2))}
    sample = evaluated(dataset(**draws), model)
    np.testing.assert_allclose(sample.scores[:, 2:], draws["flat"] - draws["x"])
    assert generator.get_value().bit_generator.state == state


def test_predictions_are_the_observed_distributions_parameters(rng):
    x = np.linspace(-1, 1, 1280)
    with pm.Model() as model:
        a, sigma = pm.Normal("a"), pm.HalfNormal("sigma")
        pm.Normal("y", pt.exp(a * pm.Data("x", x)), sigma, observed=np.ones(1280))
        pm.Censored("z", pm.Normal.dist(a * sigma, sigma), lower=0, upper=None, observed=Y**2)
    a, sigma = rng.normal(size=40), rng.gamma(2, size=40)
    sample = evaluated(dataset(a=a, sigma=sigma), model)
    expected = np.column_stack([np.exp(a[:, None] * x[::20]), a * sigma])
    np.testing.assert_allclose(sample.predict(sample.points).values, expected)


def test_predictions_of_a_horseshoe_like_product_are_matched(rng):
    design = rng.normal(size=(30, 3))
    with pm.Model() as model:
        z, scale = pm.Normal("z", shape=(3, 10)), pm.LogNormal("scale", 0, 0.3, shape=(3, 10))
        # So noisy that the posterior is the prior, which is sampled exactly.
        pm.Normal("y", design @ (z * scale).sum(axis=1), 1e6, observed=np.zeros(30))
    z, scale = rng.normal(size=(24_000, 3, 10)), rng.lognormal(0, 0.3, (24_000, 3, 10))
    kept = group(pm.stein_thin(dataset(z=z[:4000], scale=scale[:4000]), model, draws=100))
    outcomes = (z * scale).sum(axis=2) @ design.T
    ours = scalar_errors((kept.z * kept.scale.values).values[0].sum(axis=2) @ design.T, outcomes)
    assert (ours < 0.25 * naive_errors(outcomes[:4000], 100, outcomes)).all()


def test_float32_predictions_are_matched(rng):
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Normal("y", 2 * pm.Normal("x"), 1e3, observed=np.zeros(2, "f4"))
        thinned = pm.stein_thin(dataset(x=rng.normal(size=1000).astype("f4")), model)
    assert thinned.stein_diagnostics.attrs["predictions"] == "matched"
    assert float(group(thinned).x.std()) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", ["categorical", "ordinal", "latent GP", "labelled data", "scan"])
def test_predictions_of_other_kinds(rng, kind):
    x, a = np.linspace(-1, 1, 4), rng.normal(size=200)
    with pm.Model(coords={"row": range(4)}) as model:
        slope, y = pm.Normal("a"), np.arange(4) % 3
        if kind == "categorical":
            pm.Categorical("y", logit_p=slope * np.outer(x, range(3)), observed=y)
            expected = special.softmax(a[:, None, None] * np.outer(x, range(3)), axis=-1)
        elif kind == "ordinal":
            pm.OrderedLogistic("y", slope * x, np.array([0.0, 1]), observed=y, compute_p=False)
            expected = np.diff(special.expit([-np.inf, 0, 1, np.inf] - np.outer(a, x)[..., None]))
        elif kind == "latent GP":
            covariance = pt.exp(slope) * pm.gp.cov.ExpQuad(1, 0.5)(x[:, None])
            pm.Normal("y", pt.linalg.cholesky(covariance) @ x, observed=y)
            root = np.linalg.cholesky(np.exp(-2 * (x[:, None] - x) ** 2))
            expected = np.outer(np.exp(a / 2), root @ x)
        elif kind == "labelled data":
            data = pytest.importorskip("pymc.dims").Data("x", x, dims="row")
            pm.Normal("y", slope * data.values, observed=y)
            expected = np.outer(a, x)
        else:
            options = {"outputs_info": slope, "n_steps": 4, "return_updates": False}
            pm.Normal("y", pytensor.scan(pt.tanh, **options), observed=y)
    options = {"draws": 9, "debias": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    record = pm.stein_thin(dataset(a=a), model, **options).stein_diagnostics.attrs["predictions"]
    if kind == "scan":
        assert record.startswith("not matched: a loop")
        return
    assert record == "matched"
    density = read_unchecked(DrawLoader(Trace(dataset(a=a)), model)).draws.density
    np.testing.assert_allclose(
        density.predict(a[:, None]).values, expected.reshape(200, -1), atol=1e-9
    )
