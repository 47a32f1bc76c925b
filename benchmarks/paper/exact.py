"""The experiments on exact draws: 3,000 thinned to 300."""

import numpy as np

import pymc_stein
from benchmarks.models import GaussianMixture, two_modes
from benchmarks.paper.common import (
    METHODS,
    as_posterior,
    heat_map,
    mean_and_sd,
    panels,
    scatter,
    thin,
)
from benchmarks.reporting import table

COUNT, SIZE = 3000, 300
HEADER = ["", "paper: stein", "paper: regularized", "input", *METHODS]


def repeat(mixture, model, runs, measure, axes):
    """Return table cells of `measure` on the input and each method; draw the first run."""
    values = []
    for seed in range(runs):
        points = mixture.sample(np.random.default_rng(seed), COUNT)
        kept = [thin(points, model, SIZE, method) for method in METHODS]
        values.append([measure(subset) for subset in (points, *kept)])
        for ax, subset, method in zip(axes, kept, METHODS, strict=False) if seed == 0 else ():
            scatter(ax, points, subset, method)
    return [mean_and_sd(column) for column in np.transpose(values)]


def pathology_one(effort, figures):
    mixture = two_modes(3, 0.2)
    model, (figure, (axes,)) = mixture.model(), panels(1, 4)
    cells = repeat(mixture, model, effort.exact_runs, lambda x: np.mean(x[:, 0] < 0), axes)

    weights, rng = np.linspace(0.1, 0.9, 17), np.random.default_rng(0)
    curves = [
        [truncated_ksd(mixture, model, w, rng) for w in weights] for _ in range(effort.curve_runs)
    ]
    axes[3].errorbar(weights, np.mean(curves, axis=0), np.std(curves, axis=0))
    axes[3].set(xlabel="left weight", title="KSD")
    least = f"{weights[np.mean(curves, axis=0).argmin()]:.2f}"
    rows = [
        ["Share in the left mode (true 0.20)", "0.53 (0.08)", "0.11 (0.03)", *cells],
        ["Left weight of least KSD", "near 0.5", "", "", least, "", ""],
    ]
    return table(HEADER, rows), figures.add(figure, "pathology_one", "Pathology I")


def truncated_ksd(mixture, model, left_weight, rng):
    """The KSD of modes cut at two sd, under a kernel set by exact draws."""
    noise = rng.normal(size=(2 * COUNT, 2))
    noise = noise[np.linalg.norm(noise, axis=1) < 2][:COUNT]
    points = mixture.centers[(rng.random(COUNT) > left_weight).astype(int)] + noise
    reference = as_posterior(mixture.sample(rng, COUNT))
    options = {"reference": reference, "standardize": False, "progressbar": False}
    return pymc_stein.ksd(as_posterior(points), model, **options)


def pathology_two(effort, figures):
    mixture = two_modes(2, 0.5)
    model, (figure, (axes,)) = mixture.model(), panels(1, 4)
    cells = repeat(mixture, model, effort.exact_runs, lambda x: np.mean(abs(x[:, 0]) < 0.5), axes)
    heat_map(axes[3], model, mixture.sample(np.random.default_rng(0), COUNT))
    rows = [["Share within 0.5 of the saddle line (true 0.06)", '"many"', "none", *cells]]
    return table(HEADER, rows), figures.add(figure, "pathology_two", "Pathology II")


def more_modes(effort, figures):
    angles = np.arange(6) * np.pi / 3
    four = GaussianMixture([0.1, 0.1, 0.4, 0.4], [[-3, 3], [-3, -3], [3, 3], [3, -3]])
    six = GaussianMixture([1 / 6] * 6, 3 * np.column_stack([np.cos(angles), np.sin(angles)]))

    def between_modes(x):
        return np.mean(abs(np.arctan2(x[:, 1], x[:, 0]) % (np.pi / 3) - np.pi / 6) < np.pi / 24)

    figure, axes = panels(2, 3)
    light = repeat(four, four.model(), effort.exact_runs, lambda x: np.mean(x[:, 0] < 0), axes[0])
    between = repeat(six, six.model(), effort.exact_runs, between_modes, axes[1])
    rows = [
        ["Four modes: share in the two light ones (true 0.20)", "wrong", "penalised", *light],
        ["Six modes: share within 7.5° of a saddle", "too high", "corrected", *between],
    ]
    return table(HEADER, rows), figures.add(figure, "more_modes", "Four and six modes")
