"""Other groups, other intervals, and ArviZ's own calls on a result."""

from unittest.mock import patch

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_stein
from pymc_stein import plot_error, plot_selection, summary
from pymc_stein.measuring.equivalence import judge_rows
from tests.helpers import dataset, edited, flat, group, origins

ARVIZ_0 = az.__version__ < "1"


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def assert_compares(table, before, after):
    np.testing.assert_allclose(table["mean_before"], before.mean(axis=0))
    np.testing.assert_allclose(table["upper_after"], np.quantile(after, 0.95, axis=0))


def test_a_group_that_was_thinned(idata, thinned):
    name = "log_likelihood"
    table = summary(thinned, idata, group=name)
    assert_compares(table, *(np.concatenate(group(x, name).y.values) for x in (idata, thinned)))
    assert table.attrs["equivalent_draws"] != summary(thinned, idata).attrs["equivalent_draws"]


@pytest.mark.parametrize("replicates", [1, 3])
def test_predictions_made_after_thinning(idata, schools, thinned, replicates):
    name = "posterior_predictive"
    ours = pymc_stein.sample_posterior_predictive(thinned, schools, replicates=replicates)
    before, after = (np.concatenate(group(x, name).y.values) for x in (idata, ours))
    joined = edited(thinned, posterior_predictive=group(ours, name))
    for kept in (ours, joined):
        assert_compares(summary(kept, idata, group=name), before, after)
    title = plot_error(ours, idata, group=name).get_title(loc="left")
    assert title == f"{60 * replicates} draws against all 1,200, for 8 scalars"
    axes = plot_selection(ours, idata, group=name, coords={"school": ["A", "C"]})
    np.testing.assert_array_equal(axes[1, 0].collections[1].get_offsets(), after[:, [0, 2]])


def test_weights_are_found_for_another_group(idata):
    table = summary(idata, idata, group="log_likelihood", weights="tau")
    values = np.concatenate(group(idata, "log_likelihood").y.values)
    expected = np.average(values, axis=0, weights=flat(idata, "tau")[:, 0])
    np.testing.assert_allclose(table["mean_before"], expected)


def test_bad_options_name_the_remedy(idata, thinned):
    with pytest.raises(ValueError, match=r"thinned has no predictions group.*both traces"):
        summary(thinned, idata, group="predictions")
    with pytest.raises(ValueError, match=r"ci_kind.*eti.*hdi"):
        plot_error(thinned, idata, ci_kind="HDI")


@pytest.mark.parametrize("probability", [0.5, 0.94])
def test_the_hdi_is_arvizs(idata, thinned, probability):
    row = summary(thinned, idata, "tau", ci_prob=probability, ci_kind="hdi").iloc[0]
    for side, trace in {"before": idata, "after": thinned}.items():
        expected = az.hdi(flat(trace, "tau")[:, 0], probability)
        np.testing.assert_allclose(row[[f"lower_{side}", f"upper_{side}"]], expected)
    ax = plot_error(thinned, idata, "tau", ci_prob=probability, ci_kind="hdi")
    error = (row["upper_after"] - row["upper_before"]) / row["sd_before"]
    assert ax.collections[6].get_offsets()[0, 0] == pytest.approx(error)
    assert ax.get_yticklabels()[3].get_text().endswith("HDI, upper")


def test_the_hdi_of_weighted_draws():
    grid, target = np.linspace(0, 20, 4000), stats.gamma(3)
    posterior = dataset(x=grid)
    row = summary(posterior, posterior, ci_kind="hdi", weights=target.pdf(grid)).iloc[0]
    below = optimize.fminbound(lambda p: target.ppf(p + 0.9) - target.ppf(p), 0, 0.1)
    ends = row[["lower_before", "upper_before"]]
    np.testing.assert_allclose(ends, target.ppf([below, below + 0.9]), atol=0.03)


@pytest.mark.skipif(ARVIZ_0, reason="the setting is ArviZ 1's")
def test_arvizs_default_sample_dims_change_nothing(idata, schools, thinned):
    unrecorded = edited(idata, sample_stats=group(idata, "sample_stats").drop_vars("lp"))

    def results():
        kept = pm.stein_thin(unrecorded, schools, draws=60)
        outcomes = pymc_stein.sample_posterior_predictive(kept, schools, random_seed=1)
        plot_error(kept, idata), plot_selection(kept, idata, "mu")
        tables = summary(kept, idata), group(outcomes, "posterior_predictive").y
        return origins(kept), kept.stein_diagnostics.attrs, [x.values.tolist() for x in tables]

    expected = results()
    assert expected[1]["witness"] == "converged run"
    with az.rc_context({"data.sample_dims": ["sample"]}):
        assert results() == expected


def test_arvizs_usual_plots(idata, thinned):
    names, shared = {"var_names": ["mu", "tau"]}, ["plot_forest", "plot_pair"]
    if ARVIZ_0:
        calls, checks = [*shared, "plot_posterior"], ["plot_ppc"]
        az.plot_density([idata, thinned], **names)
    else:
        calls, checks = [*shared, "plot_dist", "plot_ridge"], ["plot_ppc_dist", "plot_ppc_interval"]
        az.plot_dist({"all": idata, "thinned": thinned}, **names)
    for call in calls:
        getattr(az, call)(thinned, **names)
    for call in checks:
        getattr(az, call)(thinned)
    figures = list(map(plt.figure, plt.get_fignums()))
    assert len(figures) == 1 + len(calls) + len(checks)
    assert all(any(ax.has_data() for ax in figure.axes) for figure in figures)
    means = az.summary(thinned, kind="stats", round_to="none", **names)["mean"]
    np.testing.assert_allclose(means, summary(thinned, idata, ["mu", "tau"])["mean_after"])


def test_a_published_method_measures_its_equivalent_draws_once(rng, normal):
    with patch("pymc_stein.selection.judge_rows", wraps=judge_rows) as spy:
        pm.stein_thin(dataset(x=rng.normal(size=(400, 3))), normal, draws=20, method="stein")
    assert spy.call_count == 1


def test_the_summary_is_an_ordinary_table(idata, thinned):
    table = summary(thinned, idata)
    assert type(table) is pd.DataFrame
    assert list(table.columns[:3]) == ["mean_before", "mean_after", "sd_before"]
