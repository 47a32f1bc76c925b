"""Draws that differ from their model on purpose stay as they are. Faulty runs are corrected."""

import numpy as np
import pymc as pm
import pytest

from pymc_stein import SteinWarning, thin_array
from tests.helpers import (
    autoregressive,
    caught,
    dataset,
    flat,
    group,
    normal_model,
    said,
    write_groups,
)


def run(x, centres=0.0, chains=4, **stats):
    """Draws with the log density that a sampler of a normal at `centres` would record."""
    recorded = dataset(chains, lp=-((x - centres) ** 2).sum(axis=1) / 2, **stats)
    posterior = dataset(chains, x=x)
    return write_groups({"posterior": posterior, "sample_stats": recorded}, like=posterior)


def assert_stays(thinned, x):
    kept = flat(thinned, "x")
    np.testing.assert_allclose(kept.mean(axis=0), x.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(kept.std(axis=0), x.std(axis=0), rtol=0.03)


@pytest.mark.parametrize(("shift", "spread"), [(0.15, 1), (0, 0.88), (0, 1.7), (1, 1)])
def test_a_healthy_run_that_is_off_its_model(rng, normal, shift, spread):
    x = rng.normal([shift, 0, 0], [spread, 1, 1], (4000, 3))
    with pytest.warns(SteinWarning, match=r"as they are.*would move x\[0\].*no cause"):
        thinned = pm.stein_thin(run(x), normal, draws=200)
    assert_stays(thinned, x)
    assert thinned.stein_diagnostics.attrs["corrected"] == 0
    with caught():
        imposed = flat(pm.stein_thin(run(x), normal, draws=200, check_model=False), "x")
    assert abs(imposed[:, 0].mean()) < 0.05


def test_resampling_is_no_slow_mixing_and_outweighs_a_divergence(rng, normal):
    x = rng.normal(size=(1000, 3))
    weights = np.exp(0.7 * x[:, 0])
    picks = rng.choice(1000, 3000, p=weights / weights.sum())
    whole = run(x, chains=1, diverging=np.arange(1000) == picks[0])
    groups = {
        name: group(whole, name).assign_coords(draw=range(1000)).isel(draw=picks)
        for name in ("posterior", "sample_stats")
    }
    with caught() as messages:
        thinned = pm.stein_thin(write_groups(groups, like=whole), normal, draws=100)
    assert said(messages, "shows no cause")
    assert flat(thinned, "x")[:, 0].mean() == pytest.approx(x[picks, 0].mean(), abs=0.05)


@pytest.mark.parametrize("fault", ["divergences", "burn-in", "slow mixing", "a stuck chain"])
def test_a_run_that_shows_a_cause_is_corrected(rng, normal, fault):
    x = 0.4 + autoregressive(rng, (4, 1000, 3), 0.98 if fault == "slow mixing" else 0)
    if fault == "burn-in":
        x[:, :5] += 8
    if fault == "a stuck chain":
        x[3] = 2
    diverging = np.arange(4000) < 40 * (fault == "divergences")
    with caught() as messages:
        thinned = pm.stein_thin(run(x.reshape(-1, 3), diverging=diverging), normal, draws=100)
    assert not said(messages, "as they are")
    assert abs(flat(thinned, "x").mean(axis=0)).max() < 0.08


@pytest.mark.parametrize(("chains", "scatter"), [(2, 0.4), (5, 0.25), (20, 0.5), (5, 1.5)])
def test_pooled_fits_keep_their_spread(rng, normal, caplog, chains, scatter):
    offsets = scatter * np.linspace(0, 2, chains)[:, None] * [1, -0.5, 0]
    centres = np.repeat(offsets, 4000 // chains, axis=0)
    x = centres + autoregressive(rng, (1, 4000, 3), 0.4)[0]
    recorded = run(x, centres, chains)
    for trace, cause in [(recorded, "only some of the chains"), (group(recorded), "mixes well")]:
        with pytest.warns(SteinWarning, match=f"as they are.*{cause}.*pooled"):
            assert_stays(pm.stein_thin(trace, normal, draws=200), x)
    assert "do not trust" not in caplog.text
    with pytest.warns(SteinWarning, match="pooled"):
        rows = thin_array(x.reshape(chains, -1, 3), -x.reshape(chains, -1, 3), 200)
    assert_stays(dataset(1, x=x[rows]), x)


def test_one_chain_of_many_with_other_data(rng, normal):
    centres = np.repeat(np.eye(10)[-1], 400)[:, None] * [1, 0, 0]
    x = rng.normal(centres)
    with pytest.warns(SteinWarning, match="only some of the chains"):
        assert_stays(pm.stein_thin(run(x, centres, 10), normal, draws=200), x)


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_healthy_runs_are_not_taken_for_such(rng, correlation):
    model = normal_model(10)
    for _ in range(25):
        x = autoregressive(rng, (4, 500, 10), correlation).reshape(-1, 10)
        with caught() as messages:
            pm.stein_thin(run(x), model, draws=10)
        assert not said(messages, "as they are")
