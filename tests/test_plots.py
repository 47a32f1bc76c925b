import sys

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_stein import plot_ksd, plot_origin, plot_selection
from tests.helpers import caught, dataset, group, origins


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("shown"))
    yield
    plt.close("all")


def test_plot_ksd(idata, thinned):
    ax = plot_ksd(thinned)
    for line, name in zip(ax.lines, ["ksd_naive", "ksd"], strict=True):
        np.testing.assert_array_equal(line.get_ydata(), thinned.stein_diagnostics[name])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    with pytest.raises(ValueError, match="no stein_diagnostics"):
        plot_ksd(idata)


def test_plot_selection(idata, thinned):
    axes = plot_selection(thinned, idata, ["mu", "theta"], coords={"school": ["D"]})
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("mu", "theta[D]")
    for dots, trace in zip(axes[1, 0].collections, (idata, thinned), strict=True):
        draws = group(trace).sel(school="D")
        np.testing.assert_array_equal(
            dots.get_offsets().T, [np.ravel(draws.mu), np.ravel(draws.theta)]
        )


@pytest.mark.parametrize(("count", "side"), [(1, 1), (2, 2), (90, 6)])
def test_plot_selection_at_any_size(rng, count, side):
    posterior = dataset(x=rng.normal(size=(200, count)))
    axes = plot_selection(posterior.isel(draw=slice(10)), posterior)
    assert axes.shape == (side, side)
    assert ("6 of 90" in axes[0, 0].figure.get_suptitle()) == (count == 90)
    axes[0, 0].figure.canvas.draw()


def ticks(ax, chain):
    return sorted(segment[0, 0] for segment in ax.collections[2 * chain + 1].get_segments())


def test_plot_origin(idata, thinned):
    ax = plot_origin(thinned, idata)
    for chain in range(3):
        assert ticks(ax, chain) == sorted(d for c, d in origins(thinned) if c == chain)
    with pytest.raises(ValueError, match="not in idata"):
        plot_origin(thinned, group(idata).isel(chain=[0]))


def test_plot_origin_puts_warm_up_left_of_zero(idata, schools):
    with caught():
        thinned = pm.stein_thin(idata, schools, draws=40, include_warmup=True)
    kept = group(thinned)
    expected = (kept.source_draw - 300 * kept.source_warmup)[kept.source_chain == 0]
    assert ticks(plot_origin(thinned, idata), 0) == sorted(expected.values)


def test_without_matplotlib_the_error_names_the_extra(thinned, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pymc-stein\[plot\]"):
        plot_ksd(thinned)
