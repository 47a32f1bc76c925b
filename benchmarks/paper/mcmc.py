"""The banana and Gaussian mixtures under MALA and NUTS, and the entropy weight."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import product

import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt

from benchmarks.models import four_modes, from_density
from benchmarks.paper.common import COLORS, METHODS, heat_map, mean_and_sd, panels, scatter, thin
from benchmarks.paper.samplers import SAMPLERS, sample
from benchmarks.reporting import save, table
from pymc_stein import energy_distance

SIZES = (50, 100, 300, 500)
STEPS = (0.1, 0.3, 0.6)
COLUMNS = [*METHODS, "naive"]
ENTROPY_WEIGHTS = {
    "1/m": lambda m: 1 / m,
    "1/m²": lambda m: m**-2.0,
    "1/log m": lambda m: 1 / np.log(m),
}


@dataclass
class BananaMixture:
    """Two bent multivariate t modes, 8 apart, with weights 1/4 and 3/4."""

    dimension: int
    bend: float = 0.1
    freedom: int = 7

    def log_density(self, x, xp=pt):
        others = xp.sum(x**2) - x[1] ** 2
        straight = x[1] - self.bend * (x[0] ** 2 - 100)
        power = -(self.freedom + self.dimension) / 2
        low, high = (
            power * xp.log1p((others + (straight - at) ** 2) / self.freedom) for at in (0, 8)
        )
        return xp.logaddexp(np.log(0.25) + low, np.log(0.75) + high)

    def sample(self, rng, size):
        x = rng.normal(size=(size, self.dimension))
        x /= np.sqrt(rng.chisquare(self.freedom, (size, 1)) / self.freedom)
        x[:, 1] += self.bend * (x[:, 0] ** 2 - 100) + 8 * (rng.random(size) < 0.75)
        return x


TARGETS = {"banana": BananaMixture, "Gaussian": four_modes}


@cache
def target(name, dimension):
    """Return the PyMC model, the same density in JAX, and exact reference draws."""
    mixture = TARGETS[name](dimension)
    reference = mixture.sample(np.random.default_rng(0), 5000)
    return (
        from_density(mixture.log_density, dimension),
        lambda x: mixture.log_density(x, jnp),
        reference,
    )


def chain(name, dimension, sampler, step, seed, effort):
    start = np.random.default_rng(seed).normal(size=(1, dimension))
    return sample(sampler, target(name, dimension)[1], start, effort.mcmc_length, step, seed)[0]


def error(name, points, size, method, **options):
    model, _, reference = target(name, points.shape[1])
    try:
        kept = thin(points, model, size, method, **options)
    except ValueError as refusal:  # a stuck chain has too few distinct draws for the default
        if "distinct draws" not in str(refusal):
            raise
        return np.nan
    return energy_distance(kept, reference, standardize=False)


def mixtures(effort, figures):
    errors, rows, images = defaultdict(list), [], []
    for name, sampler in product(TARGETS, SAMPLERS):
        figure, axes = panels(2, len(STEPS), sharey=True)
        for step, (by_size, by_dimension) in zip(STEPS, axes.T, strict=True):
            errors.clear()
            for dimension, seed in product(effort.dimensions, range(effort.mcmc_runs)):
                points = chain(name, dimension, sampler, step, seed, effort)
                for size, method in product(SIZES if dimension == 2 else [300], COLUMNS):
                    errors[dimension, size, method].append(error(name, points, size, method))
            for method in COLUMNS:
                style = {"color": COLORS[method], "label": method, "marker": "."}
                by_size.semilogy(SIZES, [np.mean(errors[2, m, method]) for m in SIZES], **style)
                means = [np.mean(errors[d, 300, method]) for d in effort.dimensions]
                by_dimension.semilogy(effort.dimensions, means, **style)
            by_size.set(title=f"{name}, {sampler}, step {step}", xlabel="m (d = 2)")
            by_dimension.set(xlabel="d (m = 300)", xticks=effort.dimensions)
            for dimension in (2, 10):
                cells = [mean_and_sd(errors[dimension, 300, method], 3) for method in COLUMNS]
                rows.append([name, sampler, step, dimension, *cells])
        figure.supylabel("energy distance")
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
        images.append(
            figures.add(figure, f"{name}_{sampler}".lower(), f"{name} mixture, {sampler}")
        )

    figure, axes = panels(2, 4)
    for row, (name, dimension) in zip(axes, [("banana", 10), ("Gaussian", 2)], strict=True):
        model, _, reference = target(name, dimension)
        points = chain(name, dimension, "MALA", STEPS[1], 0, effort)
        for ax, method in zip(row, METHODS, strict=False):
            scatter(ax, points, thin(points, model, 300, method), method)
        heat_map(row[3], model, reference)
    images.append(figures.add(figure, "selections", "Selections from MALA, and the correction"))
    save("paper_mixtures", ["mixture", "sampler", "step", "d", *COLUMNS], rows, figures.write)
    return images


def entropy_weights(effort, figures):
    (figure, (axes,)), rows = panels(1, len(STEPS), sharey=True), []
    variants = {"stein": ("stein", lambda m: None)}
    variants |= {label: ("regularized", weight) for label, weight in ENTROPY_WEIGHTS.items()}
    variants |= {"anchored": ("anchored", lambda m: None)}
    for step, ax in zip(STEPS, axes, strict=True):
        chains = [
            chain("Gaussian", 10, "MALA", step, seed, effort) for seed in range(effort.mcmc_runs)
        ]
        rows.append([step])
        for label, (method, weight) in variants.items():
            by_chain = [
                [error("Gaussian", points, m, method, entropy_weight=weight(m)) for m in SIZES]
                for points in chains
            ]
            errors = np.transpose(by_chain)
            ax.semilogy(SIZES, np.mean(errors, axis=1), marker=".", label=label)
            rows[-1].append(mean_and_sd(errors[SIZES.index(300)], 3))
        ax.set(title=f"step {step}", xlabel="m")
    axes[0].set_ylabel("energy distance")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return table(["step", *variants], rows), figures.add(figure, "entropy", "The entropy weight")
