"""Predictions and contrasts from thinned draws, against a long independent run."""

from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np

from benchmarks import peers
from benchmarks.quality.posteriors import RUNS, all_posteriors
from benchmarks.quality.targets import CHAINS, DRAWS, SIZE, to_posterior
from benchmarks.quality.thinning import evaluated, thin
from benchmarks.quality.yardstick import Quantities, contrasts, evenly_spaced_subsets
from benchmarks.reporting import DOCS, geometric_mean, table
from pymc_stein import thin_array

SIZES = (100, 300)
WAYS = ["default", "debias=False", "no model", "thin_array", "goodpoints KT"]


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


def subsets(results):
    yield "tuning", [result for result in results if not result[0].held_out]
    yield "held out", [result for result in results if result[0].held_out]


def with_means(results, row, mean_row):
    rows = []
    for name, some in subsets(results):
        rows += [
            [posterior.name, d, *row(ratios, coverage)] for posterior, ratios, coverage, d in some
        ]
        rows.append(
            [f"**geometric mean, {name}**", "", *(f"**{x}**" if x else x for x in mean_row(some))]
        )
    return rows


def mean_ratios(results, key):
    return geometric_mean([ratios[key] for _, ratios, _, _ in results])


def two_places(values):
    return [f"{value:.2f}" for value in values]


def prediction_table(results, size):
    ours, theirs = (size, "default", "predictions"), (size, "goodpoints KT", "predictions")

    def row(ratios, coverage):
        covered = [f"{coverage[size, way]:.3f}" for way in ("default", "naive", "goodpoints KT")]
        scalars = ratios.get((size, "default", "scalars"))
        own = "" if scalars is None else f"{scalars[2]:.2f}"
        return [*two_places([*ratios[ours], *ratios[theirs]]), *covered, own]

    def mean_row(some):
        return [*two_places([*mean_ratios(some, ours), *mean_ratios(some, theirs)]), *[""] * 4]

    header = ["posterior", "d", "mean", "sd", "cdf", "KT mean", "KT sd", "KT cdf", "coverage"]
    header += ["evenly spaced coverage", "KT coverage", "scalar parameters' cdf"]
    return table(header, with_means(results, row, mean_row))


def table_of_ways(results, kind):
    def cells(get):
        return [" ".join(two_places(get((size, way, kind)))) for size in SIZES for way in WAYS[:4]]

    rows = with_means(
        results,
        lambda ratios, _: cells(ratios.get),
        lambda some: cells(lambda k: mean_ratios(some, k)),
    )
    return table(
        ["posterior", "d", *(f"{way}, {size}" for size in SIZES for way in WAYS[:4])], rows
    )


def headline(results):
    rows = []
    for size in SIZES:
        for way in ("default", "no model", "goodpoints KT"):
            key = size, way, "predictions"
            worst = np.max([ratios[key] for _, ratios, _, _ in results], axis=0)
            cells = [
                f"{a:.2f} ({b:.2f})" for a, b in zip(mean_ratios(results, key), worst, strict=True)
            ]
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


def run(posteriordb, cache, section, write):
    results = [(p, *measure(p, cache)) for p in all_posteriors(posteriordb)]
    section("headline", headline(results))
    for size in SIZES:
        section(f"predictions from {size}", prediction_table(results, size))
    section("contrasts", table_of_ways(results, "contrasts"))
    section("predictions by route", table_of_ways(results, "predictions"))
    if write:
        draw_figure(results)
