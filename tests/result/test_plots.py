import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

from pymc_stein import plot_error, plot_ksd, plot_origin, plot_selection, summary
from pymc_stein.traces.groups import DrawGroup
from tests.helpers import caught, dataset, group, origins, sources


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
    kept = sources(thinned)
    expected = (kept.source_draw - 300 * kept.source_warmup)[kept.source_chain == 0]
    assert ticks(plot_origin(thinned, idata), 0) == sorted(expected.values)


def test_the_focus_comes_first(idata, schools):
    thinned = pm.stein_thin(idata, schools, draws=30, focus=["tau", "y"])
    axes = plot_selection(thinned, idata, coords={"school": ["C"]}, max_parameters=3)
    assert [ax.get_xlabel() for ax in axes[-1]][:2] == ["tau", "y[C]"]


def test_constants_and_nan_can_be_plotted(rng):
    x = rng.normal(size=400)
    variables = {"one": (x + 3) * 0.1 / (x + 3), "some": np.where(x > 0, x, np.nan), "x": x}
    posterior = dataset(**variables, none=x * np.nan, wild=np.where(x > 2, np.inf, x))
    subset = posterior.isel(draw=slice(10))
    axes = plot_selection(subset, posterior)
    assert axes.shape == (5, 5)
    axes[0, 0].figure.canvas.draw()
    assert "for 2 scalars" in plot_error(subset, posterior).get_title(loc="left")
    with pytest.raises(ValueError, match="all constant or NaN"):
        plot_error(subset, posterior, ["one", "none"])


@pytest.mark.parametrize("count", [5, 5000])
def test_plot_error_shows_each_error_and_names_the_worst(rng, count):
    x = rng.normal(size=(400, count))
    kept = x[::10].copy()
    kept[:, 3] += 2
    ax = plot_error(dataset(1, x=kept), dataset(x=x))
    sd = x.std(axis=0, ddof=1)
    means, naive_means, sds, _, lower, *_ = (dots.get_offsets()[:, 0] for dots in ax.collections)
    np.testing.assert_allclose(means, (kept.mean(axis=0) - x.mean(axis=0)) / sd)
    np.testing.assert_allclose(sds, kept.std(axis=0, ddof=1) / sd - 1)
    ends = np.quantile(kept, 0.05, 0) - np.quantile(x, 0.05, 0)
    np.testing.assert_allclose(lower, ends / sd, atol=1e-12)
    assert naive_means.std() == pytest.approx(np.sqrt(1 / 40 - 1 / 400), rel=0.25)
    assert [text.get_text() for text in ax.texts].count("x[3]") >= 3
    ax.figure.canvas.draw()


def test_a_focus_may_have_any_name(rng):
    names = ["a", "b", "poly(x, 2)", "per day"]
    posterior = dataset(**{name: rng.normal(size=400) for name in names})
    thinned = pm.stein_thin(posterior, draws=30, focus=names[2:], debias=False)
    axes = plot_selection(thinned, posterior, max_parameters=3)
    assert [ax.get_xlabel() for ax in axes[-1]] == [*names[2:], "a"]


def test_checks_read_only_what_they_show_a_block_at_a_time(rng, monkeypatch):
    posterior = dataset(x=rng.normal(size=(400, 3, 50)))
    thinned = pm.stein_thin(posterior, draws=30, debias=False, plain=True)
    whole = summary(thinned, posterior)
    monkeypatch.setattr("pymc_stein.result.paired._VALUES_AT_ONCE", 400 * 7)
    sizes, gather = [], DrawGroup.gather_part

    def counted(self, name, positions, picks):
        values = gather(self, name, positions, picks)
        sizes.append(values.size)
        return values

    monkeypatch.setattr(DrawGroup, "gather_part", counted)
    blocked = summary(thinned, posterior.transpose())
    assert list(blocked.index) == list(whole.index)
    np.testing.assert_allclose(blocked, whole)
    assert max(sizes) == 400 * 7
    sizes.clear()
    some = summary(thinned, posterior, coords={"x_dim_1": [40, 2, 9]})
    np.testing.assert_allclose(some, whole.loc[some.index])
    plot_selection(thinned, posterior, max_parameters=2)
    assert sum(sizes) < 400 * 30
