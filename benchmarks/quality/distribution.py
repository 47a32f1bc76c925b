"""How well each method's draws stand for the whole distribution, along its own axes."""

from collections import defaultdict

import numpy as np
from scipy.spatial.distance import cdist, pdist

from benchmarks import peers
from benchmarks.quality.targets import SIZE, all_targets, to_posterior
from benchmarks.quality.thinning import evaluated, thin
from benchmarks.quality.yardstick import evenly_spaced_subsets
from benchmarks.reporting import geometric_mean, table

SEEDS = 5
OURS = ["anchored", "regularized", "stein"]
METHODS = ["naive", *OURS, "stein-thinning", "kernax", "goodpoints KT", "goodpoints SKT"]
COMPARED_SIZES, OTHER_SIZES = (100, 300), (30, 1000)
SKT_DIMENSIONS = 100  # one run at d = 300 takes minutes


class Yardstick:
    """Scores subsets of one input. The energy distance is `pymc_stein.energy_distance`."""

    def __init__(self, points, reference):
        center, sd = reference.mean(axis=0), reference.std(axis=0)
        self.points, self.reference = (points - center) / sd, (reference - center) / sd
        self.attraction = cdist(self.points, self.reference).mean(axis=1)
        self.spread = pdist(self.reference).mean()

    def __call__(self, rows):
        """Return the error, the sd ratio and the 90% intervals' mean coverage."""
        kept = self.points[rows]
        error = (
            2 * self.attraction[rows].mean() - self.spread - 2 * pdist(kept).sum() / len(rows) ** 2
        )
        lower, upper = np.quantile(kept, [0.05, 0.95], axis=0)
        covered = (lower < self.reference) & (self.reference < upper)
        return error, np.median(kept.std(axis=0)), covered.mean()

    def naive(self, size, rng):
        subsets = evenly_spaced_subsets(len(self.points), size, rng)
        return np.mean([self(rows) for rows in subsets], axis=0)


def peer_selections(posterior, model):
    """Yield (size, peer, rows). goodpoints, like ours, is given standardised draws."""
    sample = evaluated(posterior, model)
    points, scores, sd = sample.points, sample.scores, sample.points.std(axis=0)
    laplacian = sample.laplacians(np.arange(SIZE), np.ones(len(sd)), SIZE)
    raw_scale, scale = peers.median_distance(points), peers.median_distance(points / sd)
    for size in COMPARED_SIZES:
        yield size, "stein-thinning", peers.stein_thinning(points, scores, size)
        yield size, "kernax", peers.kernax(points, scores, sample.logp, laplacian, size, raw_scale)
        yield size, "goodpoints KT", peers.kernel_thinning(points / sd, size, scale)
        if len(sd) <= SKT_DIMENSIONS:
            rows = peers.stein_kernel_thinning(points / sd, scores * sd, size, scale)
            yield size, "goodpoints SKT", rows


def measure(target):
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
        if seed == 0 or target.name.startswith(("Metropolis", "ADVI")):
            selections += peer_selections(posterior, target.model)
        for size, method, rows in selections:
            runs[size, method].append((naive[size][0], *yardstick(rows)))
    peers.jax_in_float64().clear_caches()
    means = {key: np.mean(values, axis=0) for key, values in runs.items()}
    scores = {key: (error / naive, *rest) for key, (naive, error, *rest) in means.items()}
    return scores, {"d": chains.shape[-1], "worth": np.mean(worths), "warned": f"{warned}/{SEEDS}"}


def ratio_table(results, keys, header, with_spread):
    def cell(scores):
        if scores is None:
            return "not run"
        ratio, sd, coverage = scores
        return f"**{ratio:.2f}**" + f" {sd:.2f} {coverage:.3f}" * with_spread

    rows = [
        [target.name, notes["d"], *(cell(scores.get(key)) for key in keys)]
        for target, scores, notes in results
    ]
    clean = [scores for target, scores, _ in results if target.clean]
    ratios = [[scores[key][0] for scores in clean if key in scores] for key in keys]
    means = [f"**{geometric_mean(column):.2f}**" for column in ratios]
    rows.insert(len(clean), ["*geometric mean of the clean targets above*", "", *means])
    return table(["target", "d", *header], rows)


def run(posteriordb, cache, section):
    results = [(target, *measure(target)) for target in all_targets(posteriordb, cache)]
    for size in COMPARED_SIZES:
        keys = [(size, method) for method in METHODS]
        section(f"{size} draws", ratio_table(results, keys, METHODS, with_spread=True))
    keys = [(size, "anchored") for size in OTHER_SIZES]
    section("other sizes", ratio_table(results, keys, OTHER_SIZES, with_spread=False))
    rows = [
        [
            target.name,
            f"{notes['worth']:.0f}",
            f"{100 / scores[100, 'anchored'][0]:.0f}" if target.clean else "",
            notes["warned"],
        ]
        for target, scores, notes in results
    ]
    header = ["target", "equivalent_draws", "100 / error ratio", "runs that warned"]
    section("self-assessment", table(header, rows))
