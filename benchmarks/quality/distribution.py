"""How well each method's draws stand for the whole distribution, along its own axes."""

import csv
from collections import defaultdict

import numpy as np

from benchmarks import peers
from benchmarks.quality.targets import SIZE, all_targets, to_posterior
from benchmarks.quality.thinning import evaluated, thin
from benchmarks.quality.yardstick import EnergyDistance, evenly_spaced_subsets
from benchmarks.reporting import DOCS, geometric_mean, publish, save, table

SEEDS = 5
OURS = ["anchored", "regularized", "stein"]
METHODS = ["naive", *OURS, "stein-thinning", "kernax", "goodpoints KT", "goodpoints SKT"]
COMPARED_SIZES, OTHER_SIZES = (100, 300), (30, 1000)
SKT_DIMENSIONS = 100  # one run at d = 300 takes minutes


class Yardstick:
    """Scores subsets of one input."""

    def __init__(self, points, reference):
        self.points, self.reference = points, reference
        self.sd, self.distance = reference.std(axis=0), EnergyDistance(reference)

    def __call__(self, rows):
        """Return the error, the sd ratio and the 90% intervals' mean coverage."""
        kept = self.points[rows]
        lower, upper = np.quantile(kept, [0.05, 0.95], axis=0)
        covered = (lower < self.reference) & (self.reference < upper)
        return self.distance(kept), np.median(kept.std(axis=0) / self.sd), covered.mean()

    def naive(self, size, rng):
        subsets = evenly_spaced_subsets(len(self.points), size, rng)
        return np.mean([self(rows) for rows in subsets], axis=0)


def peer_selections(posterior, model):
    """Yield (size, peer, rows). goodpoints, like ours, is given standardised draws."""
    sample = evaluated(posterior, model)
    points, scores, sd = sample.points, sample.scores, sample.points.std(axis=0)
    laplacian = sample.compute_laplacians(np.arange(SIZE), np.ones(len(sd)), SIZE)
    raw_scale, scale = peers.median_distance(points), peers.median_distance(points / sd)
    for size in COMPARED_SIZES:
        yield size, "stein-thinning", peers.stein_thinning(points, scores, size)
        yield size, "kernax", peers.kernax(points, scores, sample.logp, laplacian, size, raw_scale)
        yield size, "goodpoints KT", peers.kernel_thinning(points / sd, size, scale)
        if len(sd) <= SKT_DIMENSIONS:
            rows = peers.stein_kernel_thinning(points / sd, scores * sd, size, scale)
            yield size, "goodpoints SKT", rows


def published_peers(target):
    with (DOCS / "results" / "distribution.csv").open() as file:
        rows = [row[3:] for row in csv.reader(file) if row[0] == target.name]
    peers_rows = (row for row in rows if row[1] not in ("naive", *OURS))
    return {(int(size), peer): tuple(map(float, figures)) for size, peer, *figures in peers_rows}


def measure(target, keep_peers=False):
    """Return {(size, method): (error ratio, sd ratio, coverage)}, and notes on the default."""
    runs, worths, warned = defaultdict(list), [], 0
    for seed in range(SEEDS):
        chains, reference = target.draw(seed)
        posterior = to_posterior(target.model, chains)
        yardstick, rng = Yardstick(chains.reshape(SIZE, -1), reference), np.random.default_rng(seed)
        naive, selections = {}, []
        for size in COMPARED_SIZES + OTHER_SIZES:
            naive[size] = yardstick.naive(size, rng)
            runs[size, "naive"].append((naive[size][0], *naive[size]))
            for method in OURS if size in COMPARED_SIZES else OURS[:1]:
                try:
                    rows, worth, warning = thin(posterior, target.model, draws=size, method=method)
                except ValueError as error:
                    if "distinct draws" not in str(error):
                        raise
                    continue
                selections.append((size, method, rows))
                if (size, method) == (100, "anchored"):
                    worths.append(worth)
                    warned += warning
        # The peers are slow. They get every seed only where the seeds differ most.
        if not keep_peers and (seed == 0 or target.name.startswith(("Metropolis", "ADVI"))):
            selections += peer_selections(posterior, target.model)
        for size, method, rows in selections:
            runs[size, method].append((naive[size][0], *yardstick(rows)))
    peers.jax_in_float64().clear_caches()
    means = {key: np.mean(values, axis=0) for key, values in runs.items()}
    scores = {key: (error / naive, *rest) for key, (naive, error, *rest) in means.items()}
    if keep_peers:
        scores |= published_peers(target)
    return scores, {
        "d": chains.shape[-1],
        "worth": np.mean(worths),
        "warned": f"{warned} of {SEEDS}",
    }


def headline(results):
    def cell(is_clean, method):
        own = [scores for target, scores, _ in results if target.clean == is_clean]
        ratios = [scores[100, method][0] for scores in own if (100, method) in scores]
        return f"{geometric_mean(ratios):.2f} ({max(ratios):.2f})"

    rows = [
        [name, *(cell(is_clean, method) for method in METHODS[1:])]
        for name, is_clean in (("good runs", True), ("biased runs", False))
    ]
    return table(["", "default", *METHODS[2:]], rows)


def run(posteriordb, cache, keep_peers, write):
    results = [(target, *measure(target, keep_peers)) for target in all_targets(posteriordb, cache)]
    rows = [
        [target.name, "good" if target.clean else "biased", notes["d"], *key, *scores[key]]
        for target, scores, notes in results
        for key in sorted(scores, key=lambda key: (key[0], METHODS.index(key[1])))
    ]
    header = ["target", "run", "d", "draws", "method", "energy distance", "median sd ratio"]
    save("distribution", [*header, "90% coverage"], rows, write)
    rows = [
        [
            target.name,
            notes["worth"],
            100 / scores[100, "anchored"][0] if target.clean else "",
            notes["warned"],
        ]
        for target, scores, notes in results
    ]
    header = ["target", "equivalent_draws", "100 / energy distance ratio", "runs that warned"]
    save("self_assessment", header, rows, write)
    publish("quality.md", "distribution", headline(results), write)
