import logging

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_stein import SteinWarning, summary
from tests.helpers import dataset, edited, flat, group, naive_errors, scalar_errors, sources


@pytest.fixture(autouse=True)
def nothing_is_compiled(idata, monkeypatch):
    monkeypatch.setattr(pytensor, "function", lambda *_, **__: pytest.fail("compiled"))


def test_a_trace_alone_is_matched_as_it_is(idata, caplog):
    with caplog.at_level(logging.INFO, "pymc.stein_thin"):
        thinned = pm.stein_thin(idata, draws=100)
    assert caplog.text.count("no model, so the draws are matched as they are") == 1
    assert group(thinned).equals(group(pm.stein_thin(idata, draws=100, debias=False)))
    theta = flat(idata, "theta")
    ratios = scalar_errors(flat(thinned, "theta"), theta) / naive_errors(theta, 100, theta)
    assert ratios.max() < 0.5
    assert thinned.stein_diagnostics["ksd"].isnull().all()
    assert thinned.log_likelihood["y"].shape == (1, 100, 8)
    with pytest.raises(TypeError, match="No model"):
        pm.stein_thin(idata, method="stein")


def test_a_trace_sampled_with_var_names(idata, schools):
    partial = edited(idata, posterior=group(idata)[["theta"]])
    with schools:
        with pytest.raises(ValueError, match=r"lacks.*debias=False"):
            pm.stein_thin(partial)
        assert summary(pm.stein_thin(partial, debias=False), idata)["shift"].abs().max() < 0.05


def test_awkward_variables_do_no_harm(rng):
    x = rng.normal(size=2000)
    posterior = dataset(
        x=x,
        twice=2 * x,
        count=rng.poisson(3, 2000),
        flag=x > 1,
        partly=np.where(x > 0, x, np.nan),
        one=(x + 1) - x,
        word=np.array(["a", "b"] * 1000),
    )
    posterior["huge"] = ("chain", "draw", "i"), np.broadcast_to(0.0, (4, 500, 2_000_000))
    thinned = pm.stein_thin(posterior, draws=10, debias=False)
    assert summary(thinned, posterior, ["x", "count"])["shift"].abs().max() < 0.1
    with pytest.raises(ValueError, match="both moves and is finite"):
        pm.stein_thin(posterior[["one", "partly"]], debias=False)


def test_padding_is_left_out(rng):
    posterior = dataset(x=rng.normal(size=(2000, 2)), k=rng.poisson(2, 2000))
    posterior.x[1:] = np.nan
    with pytest.warns(SteinWarning, match="1500 of 2000 .* interrupted run"):
        assert (sources(pm.stein_thin(posterior)).source_chain == 0).all()
