"""The errors of a subset, against those of evenly spaced subsets."""

import numpy as np

LEVELS = np.arange(1, 40) / 40
STATISTICS = ["mean", "sd", "cdf", "ends"]
CONTRASTS, OFFSETS = 40, 20


def evenly_spaced_subsets(count, size, rng):
    return ((np.arange(size) + rng.random((OFFSETS, 1))) * count // size).astype(int)


def contrasts(reference):
    """Return a map from draws to random directions in the reference's whitened coordinates."""
    center, sd = reference.mean(axis=0), reference.std(axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.corrcoef(reference.T)))
    directions = np.random.default_rng(0).normal(size=(len(sd), CONTRASTS))
    return lambda points: (points - center) / sd @ np.linalg.solve(root.T, directions)


def total_distance(x, y):
    """Sum over all pairs, by matrix product: SciPy's loop takes minutes in many dimensions."""
    total, norms = 0, (y**2).sum(axis=1)
    for some in np.array_split(x, len(x) // 32 + 1):
        total += np.sqrt(np.abs((some**2).sum(axis=1)[:, None] + norms - 2 * some @ y.T)).sum()
    return total


class EnergyDistance:
    """From some draws to reference draws, along standardised axes."""

    def __init__(self, reference):
        self.center, self.sd = reference.mean(axis=0), reference.std(axis=0)
        self.reference = x = (reference - self.center) / self.sd
        self.spread = total_distance(x, x) / len(x) / (len(x) - 1)

    def __call__(self, kept):
        x, y = (kept - self.center) / self.sd, self.reference
        between, within = total_distance(x, y) / len(x) / len(y), total_distance(x, x) / len(x) ** 2
        return 2 * between - within - self.spread


class Quantities:
    """Scalar quantities, one a column, as known from reference draws."""

    def __init__(self, reference):
        self.mean, self.sd = reference.mean(axis=0), reference.std(axis=0)
        self.quantiles = np.quantile(reference, LEVELS, axis=0)
        self.levels = (reference[:, None] <= self.quantiles).mean(axis=0)  # counts have ties
        self.ordered = np.sort(reference.T)

    def errors(self, kept):
        """Return the mean squared errors of the mean, the sd and the distribution function."""
        mean = (kept.mean(axis=0) - self.mean) / self.sd
        sd = kept.std(axis=0) / self.sd - 1
        cdf = (kept[:, None] <= self.quantiles).mean(axis=0) - self.levels
        return np.array([np.mean(error**2) for error in (mean, sd, cdf)])

    def ends_error(self, kept, probability=0.9):
        """Return the mean squared error, in sd, of the ends of an equal-tailed interval."""
        tails = [(1 - probability) / 2, (1 + probability) / 2]
        truth = self.ordered[:, (np.array(tails) * self.ordered.shape[1]).astype(int)].T
        return np.mean(((np.quantile(kept, tails, axis=0) - truth) / self.sd) ** 2)

    def naive_errors(self, values, size, rng):
        subsets = evenly_spaced_subsets(len(values), size, rng)
        return np.mean([self.errors(values[rows]) for rows in subsets], axis=0)

    def coverage(self, kept):
        """Return the share of the reference inside each quantity's 90% interval."""
        ends = np.quantile(kept, [0.05, 0.95], axis=0).T
        counts = [
            np.diff(np.searchsorted(*pair))[0] for pair in zip(self.ordered, ends, strict=True)
        ]
        return np.array(counts) / self.ordered.shape[1]
