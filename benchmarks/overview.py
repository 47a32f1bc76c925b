"""Draw the README's picture."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.models import two_modes
from benchmarks.paper.common import thin
from benchmarks.reporting import DOCS, quiet


def main():
    quiet()
    mixture = two_modes(3, 0.2)
    model, rng = mixture.model(), np.random.default_rng(0)
    chains = mixture.sample(rng, 4000, np.repeat([0, 1], 2000)).reshape(4, 1000, 2)
    chains[:, :60, 1] += np.linspace(6, 0, 60)
    titles = {
        "naive": "Every 40th draw",
        "stein": "Plain Stein thinning",
        "anchored": "pm.stein_thin",
    }
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for ax, (method, title) in zip(axes, titles.items(), strict=True):
        kept = thin(chains, model, 100, method)
        ax.scatter(*chains.reshape(-1, 2).T, s=3, color="0.8", linewidths=0)
        ax.scatter(*kept.T, s=14, color="C0", linewidths=0)
        ax.set(
            title=title, xlabel=f"{np.mean(kept[:, 0] < 0):.0%} on the left", xticks=[], yticks=[]
        )
    figure.suptitle("100 of 4,000 draws, from stuck chains with burn-in. The left mode holds 20%.")
    figure.savefig(DOCS / "images" / "overview.png", dpi=100)


if __name__ == "__main__":
    main()
