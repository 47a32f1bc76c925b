"""How well each method's draws stand for the target, against evenly spaced thinning."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist, pdist

import pymc_stein
from benchmarks import peers
from benchmarks.reporting import machine, publish, quiet, table
from benchmarks.targets import DRAWS, SIZE, all_targets, to_posterior
from pymc_stein.core.runtime import untracked
from pymc_stein.posterior import Posterior
from pymc_stein.traces.trace import Trace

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
        subsets = (np.arange(size) + rng.random((20, 1))) * len(self.points) // size
        return np.mean([self(rows) for rows in subsets.astype(int)], axis=0)


def thin(posterior, model, size, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        thinned = pm.stein_thin(posterior, model, draws=size, method=method, progressbar=False)
    warned = any(record.category is pymc_stein.SteinWarning for record in caught)
    rows = thinned.posterior["source_chain"] * DRAWS + thinned.posterior["source_draw"]
    return rows.values, thinned.stein_diagnostics.attrs["equivalent_draws"], warned


def peer_selections(posterior, model, with_skt):
    """Yield (size, peer, rows). goodpoints, like ours, is given standardised draws."""
    sample, _ = Posterior.read(Trace(posterior), model, None, None).sample("auto", None, untracked)
    points, scores, sd = sample.points, sample.scores, sample.points.std(axis=0)
    laplacian = sample.laplacians(slice(None), np.ones(len(sd)))
    raw_scale, scale = peers.median_distance(points), peers.median_distance(points / sd)
    for size in COMPARED_SIZES:
        yield size, "stein-thinning", peers.stein_thinning(points, scores, size)
        yield size, "kernax", peers.kernax(points, scores, sample.logp, laplacian, size, raw_scale)
        yield size, "goodpoints KT", peers.kernel_thinning(points / sd, size, scale)
        if with_skt and len(sd) <= SKT_DIMENSIONS:
            rows = peers.stein_kernel_thinning(points / sd, scores * sd, size, scale)
            yield size, "goodpoints SKT", rows
    peers.jax_in_float64().clear_caches()


def measure(target, seeds, peer_seeds, skt_seeds):
    """Return {(size, method): (error ratio, sd ratio, coverage)}, and notes on the default."""
    runs, worths, warned = defaultdict(list), [], 0
    for seed in range(seeds):
        chains, reference = target.draw(seed)
        posterior = to_posterior(target.model, chains)
        yardstick, rng = Yardstick(chains.reshape(SIZE, -1), reference), np.random.default_rng(seed)
        naive, selections = {}, []
        for size in COMPARED_SIZES + OTHER_SIZES:
            naive[size] = yardstick.naive(size, rng)
            runs[size, "naive"].append((naive[size][0], *naive[size]))
            for method in OURS if size in COMPARED_SIZES else OURS[:1]:
                try:
                    rows, worth, warning = thin(posterior, target.model, size, method)
                except ValueError as error:
                    if "distinct draws" not in str(error):
                        raise
                    continue
                selections.append((size, method, rows))
                if (size, method) == (100, "anchored"):
                    worths.append(worth)
                    warned += warning
        if seed < peer_seeds:
            selections += peer_selections(posterior, target.model, seed < skt_seeds)
        for size, method, rows in selections:
            runs[size, method].append((naive[size][0], *yardstick(rows)))
    means = {key: np.mean(values, axis=0) for key, values in runs.items()}
    scores = {key: (error / naive, *rest) for key, (naive, error, *rest) in means.items()}
    return scores, {"d": chains.shape[-1], "worth": np.mean(worths), "warned": f"{warned}/{seeds}"}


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
    means = [f"**{np.exp(np.log(column).mean()):.2f}**" for column in ratios]
    rows.insert(len(clean), ["*geometric mean of the clean targets above*", "", *means])
    return table(["target", "d", *header], rows)


def report(results, arguments):
    def section(name, text):
        publish("quality.md", name, text, arguments.write)

    peer_seeds = f"{arguments.peer_seeds} for the peers, and {arguments.skt_seeds} for SKT"
    hardware = machine("stein-thinning", "kernax", "goodpoints")
    section("run", f"{arguments.seeds} seeds; {peer_seeds}. {hardware}")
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="without it, no real posteriors")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--peer-seeds", type=int, default=2)
    parser.add_argument("--skt-seeds", type=int, default=1, help="it is far the slowest")
    parser.add_argument("--write", action="store_true", help="update docs/quality.md")
    arguments = parser.parse_args()
    seeds = arguments.seeds, arguments.peer_seeds, arguments.skt_seeds
    if min(seeds) < 1:
        parser.error("every method needs at least one seed")
    quiet()
    results = []
    for target in all_targets(arguments.posteriordb):
        scores, notes = measure(target, *seeds)
        print(f"{target.name}: {scores[100, 'anchored'][0]:.2f}", flush=True)
        results.append((target, scores, notes))
    report(results, arguments)


if __name__ == "__main__":
    main()
