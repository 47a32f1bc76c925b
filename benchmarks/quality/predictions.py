"""Predictions and contrasts from thinned draws, against a long independent run."""

from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import peers
from benchmarks.quality.posteriors import RUNS, all_posteriors
from benchmarks.quality.targets import CHAINS, DRAWS, SIZE, to_posterior
from benchmarks.quality.thinning import evaluated, thin
from benchmarks.quality.yardstick import Quantities, contrasts, evenly_spaced_subsets
from benchmarks.reporting import DOCS, geometric_mean, publish, save, table
from pymc_stein import thin_array

SIZES = (100, 300)


def selections(posterior, chains):
    """Yield (size, way, rows). goodpoints is given standardised draws."""
    model, draws = posterior.model, to_posterior(posterior.model, chains)
    sample = evaluated(draws, model)
    scaled = sample.points / sample.points.std(axis=0)
    scores, logp = sample.scores.reshape(chains.shape), sample.logp.reshape(CHAINS, DRAWS)
    for size in SIZES:
        yield size, "default", thin(draws, model, draws=size).rows
        yield size, "debias=False", thin(draws, model, draws=size, debias=False).rows
        yield size, "no model", thin(draws, None, draws=size, debias=False).rows
        yield size, "thin_array", thin_array(chains, scores, size, logp=logp, progressbar=False)
        rows = peers.kernel_thinning(scaled, size, peers.median_distance(scaled))
        yield size, "goodpoints KT", rows


def measure(posterior, cache):
    """Return error ratios by (size, way, kind), and the worst coverage by (size, way)."""
    reference = posterior.reference(cache)
    sizes = [int(np.prod(rv.type.shape)) for rv in posterior.model.free_RVs]
    scalars = np.repeat(sizes, sizes) == 1
    kinds = {"predictions": posterior.predictions, "contrasts": contrasts(reference)}
    if scalars.any():
        kinds["scalars"] = lambda points: points[:, scalars]
    known = {kind: Quantities(compute(reference)) for kind, compute in kinds.items()}
    errors, naive, coverage = defaultdict(float), defaultdict(float), defaultdict(float)
    for seed, chains in enumerate(posterior.runs(cache)):
        rng = np.random.default_rng(seed)
        values = {kind: compute(chains.reshape(SIZE, -1)) for kind, compute in kinds.items()}
        for size, way, rows in selections(posterior, chains):
            coverage[size, way] += known["predictions"].coverage(values["predictions"][rows])
            for kind in kinds:
                errors[size, way, kind] += known[kind].errors(values[kind][rows])
        for size in SIZES:
            rows = evenly_spaced_subsets(SIZE, size, rng)[0]
            coverage[size, "naive"] += known["predictions"].coverage(values["predictions"][rows])
            for kind in kinds:
                naive[size, kind] += known[kind].naive_errors(values[kind], size, rng)
    ratios = {key: total / naive[key[0], key[2]] for key, total in errors.items()}
    return ratios, {key: total.min() / RUNS for key, total in coverage.items()}, len(scalars)


def every_figure(results):
    for posterior, ratios, coverage, d in results:
        role = "held out" if posterior.held_out else "tuning"
        for (size, way, kind), errors in ratios.items():
            covered = coverage[size, way] if kind == "predictions" else ""
            yield [posterior.name, role, d, size, way, kind, *errors, covered]
        for size in SIZES:
            key = [posterior.name, role, d, size, "evenly spaced", "predictions"]
            yield [*key, 1, 1, 1, coverage[size, "naive"]]


def headline(results):
    rows = []
    for size in SIZES:
        for way in ("default", "no model", "goodpoints KT"):
            key = size, way, "predictions"
            each = np.array([ratios[key] for _, ratios, _, _ in results])
            cells = [f"{geometric_mean(column):.2f} ({column.max():.2f})" for column in each.T]
            least = min(coverage[size, way] for _, _, coverage, _ in results)
            rows.append([size, way, *cells, f"{least:.3f}"])
    return table(["draws", "method", "mean", "sd", "cdf", "worst 90% coverage"], rows)


def draw_figure(results):
    figure, axes = plt.subplots(
        1, 3, figsize=(10, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    names = [f"{p.name} (d = {d}){'' if p.held_out else ' *'}" for p, _, _, d in results]
    for column, (ax, title) in enumerate(zip(axes, ["mean", "sd", "cdf"], strict=True)):
        for way, label, style in [
            ("default", "pm.stein_thin", "C0o"),
            ("goodpoints KT", "goodpoints KT", "C1x"),
        ]:
            values = [ratios[100, way, "predictions"][column] for _, ratios, _, _ in results]
            ax.semilogx(values, names, style, label=label)
        ax.axvline(1, color="0.4", label="evenly spaced")
        ax.set_title(title)
        ax.grid(axis="y", color="0.92")
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle("Squared error of predictions from 100 of 4,000 draws (* used in tuning)")
    figure.savefig(DOCS / "images" / "quality.png", dpi=90)


def run(posteriordb, cache, write):
    results = [(p, *measure(p, cache)) for p in all_posteriors(posteriordb)]
    header = ["posterior", "role", "d", "draws", "method", "quantities", "mean", "sd", "cdf"]
    save("predictions", [*header, "worst 90% coverage"], every_figure(results), write)
    publish("quality.md", "expected outcomes", headline(results), write)
    if write:
        draw_figure(results)
