import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_stein
from pymc_stein import SteinWarning, ksd, ksd_array, ksd_by_chain, ksd_test, summary
from tests.helpers import autoregressive, caught, dataset, error_ratio, group


def test_ksd_equals_the_array_form_with_closed_form_derivatives(rng):
    with pm.Model() as model:
        pm.StudentT("x", nu=3, shape=2)
    x = rng.standard_t(3, (400, 2))
    posterior, scores = dataset(x=x).assign_coords(chain=list("abcd")), -4 * x / (3 + x**2)
    extras = {"hessian_diag": 4 * (x**2 - 3) / (3 + x**2) ** 2, "logp": stats.t(3).logpdf(x).sum(1)}
    assert ksd(posterior, model) == pytest.approx(ksd_array(x, scores))
    assert ksd(posterior, model, laplacian=True) == pytest.approx(ksd_array(x, scores, **extras))
    entropic = ksd(posterior, model, laplacian=True, entropy_weight=0.1)
    assert entropic == pytest.approx(ksd_array(x, scores, **extras, entropy_weight=0.1))
    last = ksd_array(x[300:], scores[300:], reference=x)
    assert float(ksd_by_chain(posterior, model).sel(chain="d")) == pytest.approx(last)
    assert ksd(posterior.sel(chain=["d"]), model, reference=posterior) == pytest.approx(last)


def test_ksd_with_a_reference_reproduces_the_recorded_one(idata, schools):
    thinned = pm.stein_thin(idata, schools, draws=40, method="regularized")
    recorded = float(thinned.stein_diagnostics["ksd"][-1])
    assert ksd(thinned, schools, reference=idata) == pytest.approx(recorded)


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_test_holds_its_level(rng, normal, correlation):
    p_values = []
    for _ in range(150):
        x = autoregressive(rng, (2, 600, 3), correlation).reshape(-1, 3)
        p_values.append(ksd_test(dataset(2, x=x), normal, random_seed=rng).p_value)
    assert np.mean(np.array(p_values) <= 0.05) <= 0.1  # 0.05 plus three standard errors
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize(("shift", "stretch"), [(0.3, 1), (0, 0.75)])
def test_the_test_detects_wrong_draws(rng, normal, shift, stretch):
    x = shift + stretch * autoregressive(rng, (4, 1000, 3), 0.7).reshape(-1, 3)
    result = ksd_test(dataset(x=x), normal, random_seed=1)
    assert result.p_value < 0.01
    assert result.statistic == pytest.approx(ksd_array(x, -x), rel=0.2)
    assert result == ksd_test(dataset(x=x), normal, random_seed=1)


def test_the_test_warns_when_chains_are_too_slow(rng, normal):
    x = autoregressive(rng, (4, 300, 3), 0.995).reshape(-1, 3)
    with pytest.warns(SteinWarning, match="p-value may be too small"):
        ksd_test(dataset(x=x), normal)
    with pytest.raises(ValueError, match="needs 20 draws"):
        ksd_test(dataset(x=x[:8]), normal)


def test_summary_values(idata, thinned):
    table = summary(thinned, idata)
    assert len(table) == 18
    before, after = (
        group(trace).theta.sel(school="C").values.ravel() for trace in (idata, thinned)
    )
    expected = [
        statistic(draws)
        for statistic in (
            np.mean,
            stats.tstd,
            lambda x: np.quantile(x, 0.05),
            lambda x: np.quantile(x, 0.95),
        )
        for draws in (before, after)
    ]
    expected.append((after.mean() - before.mean()) / stats.tstd(before))
    np.testing.assert_allclose(table.loc["theta[C]"], expected)
    scrambled = group(idata).transpose().isel(school=slice(None, None, -1))
    np.testing.assert_allclose(summary(thinned, scrambled), table)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"var_names": "mu"}, {"mu"}),
        ({"var_names": ["~theta", "~z"]}, {"mu", "tau"}),
        (
            {"var_names": "^t", "filter_vars": "regex", "coords": {"school": "B"}},
            {"tau", "theta[B]"},
        ),
    ],
)
def test_summary_picks_as_arviz_does(idata, thinned, options, rows):
    assert set(summary(thinned, idata, **options).index) == rows


def test_summary_names_unknown_variables_and_dimensions(idata, thinned):
    with pytest.raises(KeyError, match="nope"):
        summary(thinned, idata, "nope")
    with pytest.raises(KeyError, match="county"):
        summary(thinned, idata, coords={"county": 1})


def test_equivalent_draws_agree_with_an_independent_reference(rng, normal):
    x = rng.normal(size=(4000, 3))
    posterior = dataset(x=x)
    thinned = pm.stein_thin(posterior, normal, draws=50)
    measured = 50 / error_ratio(group(thinned).x.values, x, rng.normal(size=(6000, 3)))
    assert summary(thinned, posterior).attrs["equivalent_draws"] == pytest.approx(measured, rel=0.3)
    naive = [posterior.isel(draw=slice(start, None, 40)) for start in range(10)]
    worths = [summary(subset, posterior).attrs["equivalent_draws"] for subset in naive]
    assert np.median(worths) == pytest.approx(100, rel=0.3)


@pytest.mark.parametrize("moving", [[1, 1, 0], [0, 0, 0]])
@pytest.mark.parametrize("where", [0, 50])
def test_a_stuck_sampler_gets_poor_marks(rng, normal, moving, where):
    good = rng.normal(size=(1000, 3))
    stuck = np.where(moving, good, where)
    with caught() as messages:
        values = ksd(dataset(x=stuck), normal), ksd_array(stuck, -stuck)
        assert ksd_test(dataset(x=stuck), normal, random_seed=0).p_value < 0.01
    assert values[0] == pytest.approx(values[1])
    assert values[0] > 3 * ksd_array(good, -good)
    assert sum("never move and make the KSD large" in text for text in messages) == 3


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_constants_do_not_shift(rng, dtype):
    x = rng.uniform(1, 2, 400).astype(dtype)
    posterior = dataset(x=x, exact=np.full(400, 0.1, dtype), rounded=x * dtype(0.1) / x)
    table = summary(posterior.isel(draw=slice(7)), posterior)
    assert (table["shift"] == 0).to_dict() == {"x": False, "exact": True, "rounded": True}


def test_too_many_pairs_are_refused_at_once(rng, normal, monkeypatch):
    monkeypatch.setattr("pymc_stein.diagnostics.DrawLoader", None)
    points = rng.normal(size=(300_000, 3))
    trace = dataset(2, x=points)
    for call in (pymc_stein.ksd, pymc_stein.ksd_by_chain, pymc_stein.ksd_test):
        with pytest.raises(ValueError, match=r"over the limit of 200,000.*k = 2"):
            call(trace, normal)
    for call in (pymc_stein.ksd_array, pymc_stein.energy_distance):
        with pytest.raises(ValueError, match="300,000 draws are over the limit"):
            call(points, -points)
