"""How often `ksd_test` rejects at 5%: on correlated chains of the target, and on wrong draws."""

import argparse

import numpy as np
import pymc as pm
from scipy.signal import lfilter

import pymc_stein
from benchmarks import models
from benchmarks.quality.targets import to_posterior
from benchmarks.reporting import quiet, save

CHAINS, DRAWS = 4, 500


def chains(rng, dimension, correlation):
    """Standard normal AR(1) chains, past their start."""
    noise = rng.normal(size=(CHAINS, 2 * DRAWS, dimension)) * np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], noise, axis=1)[:, DRAWS:]


def normal(dimension, correlation=0.0):
    covariance = correlation + (1 - correlation) * np.eye(dimension)
    with pm.Model() as model:
        pm.MvNormal("x", np.zeros(dimension), covariance, shape=dimension)
    return model


def into_funnel(x):
    x[..., :1] *= 1.5
    x[..., 1:] *= np.exp(x[..., :1] / 2)
    return x


def cases():
    """Yield (description, model, d, lag-one correlation, map applied to the chains)."""
    small, large = normal(3), normal(30)
    for correlation in (0, 0.5, 0.9, 0.97):
        yield "right: normal", small, 3, correlation, lambda x: x
    yield "right: normal", large, 30, 0.9, lambda x: x
    yield "right: funnel", models.funnel(10), 10, 0.5, into_funnel
    yield "wrong: shifted by 0.2 sd", small, 3, 0.5, lambda x: x + 0.2
    yield "wrong: 20% too narrow", small, 3, 0.5, lambda x: 0.8 * x
    yield (
        "wrong: the mean-field optimum, for a correlation of 0.5",
        normal(2, 0.5),
        2,
        0,
        lambda x: np.sqrt(0.75) * x,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--write", action="store_true", help="update docs/diagnostics.md")
    arguments = parser.parse_args()
    quiet()
    rng, rows = np.random.default_rng(0), []
    for name, model, dimension, correlation, change in cases():
        rejected = 0
        for _ in range(arguments.runs):
            posterior = to_posterior(model, change(chains(rng, dimension, correlation)))
            result = pymc_stein.ksd_test(posterior, model, random_seed=rng, progressbar=False)
            rejected += result.p_value <= 0.05
        rows.append([name, dimension, correlation, f"{rejected / arguments.runs:.3f}"])
    header = ["draws", "d", "lag-one correlation", f"rejected, of {arguments.runs} runs"]
    save("rejections", header, [list(map(str, row)) for row in rows], arguments.write)


if __name__ == "__main__":
    main()
