"""The parts that the plots are drawn from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_stein.core.numerics.moments import varies
from pymc_stein.core.types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL = "0.72"
NAIVE = "0.5"
KEPT = "C0"
_MOST_WHOLE_BINS = 60  # more bars than these are too thin to see
_BINS = (10, 200)


def subplots(*shape: int, **options: Any) -> Array:
    """Return a new figure's grid of axes."""
    import matplotlib.pyplot as plt  # only now, as it chooses a backend

    return plt.subplots(*shape, squeeze=False, layout="constrained", **options)[1]


def draw_marginal(ax: Axes, before: Array, after: Array) -> None:
    """Draw the histogram of the kept draws over that of all, leaving out what is not finite."""
    before = before[np.isfinite(before)]
    after = after[np.isfinite(after)]
    edges = _bin_edges(before, after).tolist()
    styles: dict[str, Any] = {
        "all draws": {"color": ALL},
        "kept": {"color": KEPT, "histtype": "step", "lw": 1.5},
    }
    for values, (label, style) in zip((before, after), styles.items(), strict=True):
        ax.hist(values, edges, density=bool(len(values)), label=label, **style)
    ax.set_yticks([])


def _bin_edges(before: Array, after: Array) -> Array:
    both = np.concatenate([before, after])
    if not len(both) or not varies(both):
        center = both[0] if len(both) else 0.0
        return center + max(abs(center), 1) * np.array([-0.5, -0.05, 0.05, 0.5])
    low = both.min()
    high = both.max()
    if high - low < _MOST_WHOLE_BINS and (both == both.round()).all():
        return np.arange(low - 0.5, high + 1)
    # Freedman and Diaconis's width for the kept draws, which burn-in does not stretch.
    kept = after if len(after) else before
    width = 2 * np.ptp(np.quantile(kept, [0.25, 0.75])) / len(kept) ** (1 / 3)
    return np.linspace(low, high, 1 + int(np.clip((high - low) / (width or np.inf), *_BINS)))


def draw_error_strip(
    ax: Axes, height: float, errors: Array, color: str, label: str | None
) -> Array:
    """Draw errors as a band of dots, fainter the more there are; return each dot's height."""
    heights = height + 0.26 * ((np.arange(len(errors)) * (np.sqrt(5) - 1) / 2 + 0.5) % 1 - 0.5)
    size = np.clip(200 / np.sqrt(len(errors)), 3, 28)
    alpha = np.clip(30 / np.sqrt(len(errors)), 0.3, 0.9)
    ax.scatter(errors, heights, size, color, alpha=alpha, lw=0, label=label, rasterized=True)
    typical = f"{np.sqrt(np.nanmean(errors**2)):.3f}"
    ax.text(1.01, height, typical, color=color, va="center", transform=ax.get_yaxis_transform())
    return heights


def name_extremes(ax: Axes, errors: Array, heights: Array, labels: Sequence[str]) -> None:
    """Name the worst error on either side of 0, where the two names cannot collide."""
    for sign, align in ((-1, "right"), (1, "left")):
        worst = int(np.argmax(np.nan_to_num(sign * errors)))
        if sign * errors[worst] > 0:
            place: dict[str, Any] = {"xytext": (6 * sign, 0), "textcoords": "offset points"}
            point = errors[worst], heights[worst]
            ax.annotate(labels[worst], point, ha=align, va="center", fontsize="small", **place)
