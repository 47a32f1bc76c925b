"""The quantiles of counts and of categories, found by adding up their probabilities."""

from abc import ABC, abstractmethod
from math import prod

import numpy as np
import scipy  # its stats are slow to import, and load in the rare case that needs them
from scipy import special

from pymc_stein.core.numerics.runtime import jit
from pymc_stein.core.types import Array
from pymc_stein.predictive.noise.levels import GOLDEN_STEP, Levels

_LONGEST_WALK = 1024  # counts; SciPy's search costs less than adding up more probabilities
_LONGEST_WALK_FROM_ZERO = 256  # beyond it, one value of the cdf costs less than the walk there
_REACH = 5  # sd above the mean, where a walk usually ends
_LEAST_MASS = 1e-290  # a probability that the recursion can still start from
_GREATEST_SKEW = 3  # the approximation by a cubed normal fails beyond it
_ALMOST_ONE = np.nextafter(1, 0)
_RECIPROCALS = 1 / np.arange(1, _LONGEST_WALK + 1)


class PanjerCounts(ABC):
    """Counts with p(k) = (a + b / k) p(k - 1), which is Panjer's class.

    Each method takes the family's own parameters, which broadcast against the counts.
    """

    @abstractmethod
    def recursion(self, *parameters: Array) -> tuple[Array | float, ...]:
        """Return p(0), a, b and the largest count."""

    @abstractmethod
    def cdf(self, counts: Array, *parameters: Array) -> Array:
        """Return the probability of at most each count, which is in the support."""

    @abstractmethod
    def log_mass(self, counts: Array, *parameters: Array) -> Array:
        """Return the log probability of each count."""

    @abstractmethod
    def searched(self, uniform: Array, *parameters: Array) -> Array:
        """Return SciPy's quantiles, which are slow."""

    def quantiles(self, levels: Levels, *parameters: Array) -> Array:
        """Walk to each level: up from zero if the counts are small, and else from a guess."""
        uniform = levels.uniform()
        # Candidates that share their parameters share one walk.
        shape = np.broadcast_shapes(
            (1, *uniform.shape[1:]), *(parameter.shape for parameter in parameters)
        )
        targets = uniform.reshape(-1, prod(shape))
        mass, a, b, largest = (_flat(term, shape) for term in self.recursion(*parameters))
        reach = (a + b + _REACH * np.sqrt(a + b)) / (1 - a)
        longest = _LONGEST_WALK if levels.is_rough else _LONGEST_WALK_FROM_ZERO
        (large,) = np.nonzero(~((mass > _LEAST_MASS) & (reach < longest)))
        starts = np.zeros(len(mass))
        total = mass.copy()
        if len(large):
            normals = levels.normal().reshape(targets.shape)[:, large]
            guesses = np.clip(_approximate(normals, a[large], b[large]), 0, largest[large])
            mass[large] = np.nan  # no walk
            if not levels.is_rough:
                of_large = [_flat(parameter, shape)[large] for parameter in parameters]
                starts[large] = np.floor(guesses[0])
                total[large] = self.cdf(starts[large], *of_large)
                mass[large] = np.exp(self.log_mass(starts[large], *of_large))

        counts, fractions = np.empty((2, *targets.shape))
        _walk(targets, starts, mass, total, a, b, largest, _RECIPROCALS, counts, fractions)
        if len(large) and levels.is_rough:
            counts[:, large] = guesses
            fractions[:, large] = targets[:, large]
        if (is_lost := np.isnan(counts)).any():
            _, lost = np.nonzero(is_lost)
            of_lost = [_flat(parameter, shape)[lost] for parameter in parameters]
            counts[is_lost] = self.searched(targets[is_lost], *of_lost)
        return levels.untied(counts, fractions).reshape(uniform.shape)


class Poisson(PanjerCounts):
    """Its parameter is the mean."""

    def recursion(self, *parameters: Array) -> tuple[Array | float, ...]:
        (mean,) = parameters
        return np.exp(-mean), 0, mean, np.inf

    def cdf(self, counts: Array, *parameters: Array) -> Array:
        return special.pdtr(counts, *parameters)

    def log_mass(self, counts: Array, *parameters: Array) -> Array:
        (mean,) = parameters
        return special.xlogy(counts, mean) - mean - special.gammaln(counts + 1)

    def searched(self, uniform: Array, *parameters: Array) -> Array:
        return scipy.stats.poisson.ppf(uniform, *parameters)


class Binomial(PanjerCounts):
    """Its parameters are the number of trials, and the probability of success."""

    def recursion(self, *parameters: Array) -> tuple[Array | float, ...]:
        n, p = parameters
        p = np.minimum(p, _ALMOST_ONE)
        odds = p / (1 - p)
        return np.exp(n * np.log1p(-p)), -odds, (n + 1) * odds, n

    def cdf(self, counts: Array, *parameters: Array) -> Array:
        n, p = parameters
        return np.where(counts < n, 1 - special.betainc(counts + 1, n - counts, p), 1)

    def log_mass(self, counts: Array, *parameters: Array) -> Array:
        n, p = parameters
        ways = -np.log1p(n) - special.betaln(counts + 1, n - counts + 1)
        return ways + special.xlogy(counts, p) + special.xlog1py(n - counts, -p)

    def searched(self, uniform: Array, *parameters: Array) -> Array:
        return scipy.stats.binom.ppf(uniform, *parameters)


class NegativeBinomial(PanjerCounts):
    """The failures before n successes, each of probability p."""

    def recursion(self, *parameters: Array) -> tuple[Array | float, ...]:
        n, p = parameters
        return p**n, 1 - p, (n - 1) * (1 - p), np.inf

    def cdf(self, counts: Array, *parameters: Array) -> Array:
        n, p = parameters
        return special.betainc(n, counts + 1, p)

    def log_mass(self, counts: Array, *parameters: Array) -> Array:
        n, p = parameters
        ways = -np.log(n + counts) - special.betaln(n, counts + 1)
        return ways + n * np.log(p) + special.xlog1py(counts, -p)

    def searched(self, uniform: Array, *parameters: Array) -> Array:
        return scipy.stats.nbinom.ppf(uniform, *parameters)


def category_quantiles(levels: Levels, probabilities: Array) -> Array:
    """Return the category at each level. The last one has what the others' probabilities leave."""
    uniform = levels.uniform()
    totals = np.cumsum(probabilities[..., :-1], axis=-1, dtype=float)
    totals = np.broadcast_to(totals, (*uniform.shape, totals.shape[-1]))
    categories, fractions = np.empty((2, *uniform.shape))
    _bisect(uniform, totals, categories, fractions)
    return levels.untied(categories, fractions)


def spread_within_categories(
    levels: Levels, probabilities: Array, rng: np.random.Generator
) -> Array:
    """Return first coordinates that pick the same categories, but lie evenly within each.

    Where a level lies within its category decides nothing, until a later scenario changes the
    probabilities. The rows that then change category are a balanced sample of the others, also in
    their second coordinate. A random shift keeps each level uniform, and independent of the rest.
    """
    categories = category_quantiles(levels, probabilities)
    totals = np.cumsum(probabilities[..., :-1], axis=-1, dtype=float)
    edges = np.pad(totals.clip(0, 1), [(0, 0), (0, 0), (1, 1)], constant_values=(0, 1))[None]
    places = categories.astype(np.intp)[..., None]
    lower = np.take_along_axis(edges, places, -1)[..., 0]
    upper = np.take_along_axis(edges, places + 1, -1)[..., 0]

    ranks = (categories + levels.uniform(1)).argsort().argsort()
    shifts = rng.random((categories.shape[1], 1))
    fractions = (shifts + GOLDEN_STEP * ranks) % 1
    spread = lower + fractions * (upper - lower)
    return np.where((lower <= spread) & (spread < upper), spread, levels.uniform())


def _flat(value: Array | float, shape: tuple[int, ...]) -> Array:
    full = np.empty(shape)
    full[...] = value
    return full.ravel()


def _approximate(normals: Array, a: Array, b: Array) -> Array:
    """Match three moments by a cubed normal, as Wilson and Hilferty do for a gamma."""
    root = np.sqrt(a + b)
    sd = root / (1 - a)
    mean = root * sd
    skew = np.clip((1 + a) / root, -_GREATEST_SKEW, _GREATEST_SKEW)
    shifted = normals - skew / 6
    bend = skew * shifted / 6
    return mean + sd * shifted * (1 + bend + bend * bend / 3) + 0.5


@jit
def _walk(
    targets: Array,
    starts: Array,
    start_masses: Array,
    start_totals: Array,
    a: Array,
    b: Array,
    largest: Array,
    reciprocals: Array,
    counts: Array,
    fractions: Array,
) -> None:
    """Step from count to count until the cdf passes each target. NaN marks one that is too far.

    Parameters
    ----------
    targets
        The levels, shaped (candidate, walk).
    starts, start_masses, start_totals
        The count at which each walk starts, with its probability and its cdf.
    a, b, largest
        Each walk's recursion.
    reciprocals
        1, 1/2, 1/3 and so on, to spare the divisions.
    counts, fractions
        Written for each target: its count, and how much of that one's probability lies below it.
    """
    for i in range(len(starts)):
        count = np.int64(starts[i])
        mass = start_masses[i]
        total = start_totals[i]
        for k in range(len(targets)):
            target = targets[k, i]
            steps_left = _LONGEST_WALK
            while total <= target and count < largest[i] and steps_left and mass > _LEAST_MASS:
                reciprocal = reciprocals[count] if count < len(reciprocals) else 1 / (count + 1)
                mass *= a[i] + b[i] * reciprocal
                total += mass
                count += 1
                steps_left -= 1
            while total - mass > target and count > 0 and steps_left and mass > _LEAST_MASS:
                total -= mass
                mass /= a[i] + b[i] / count
                count -= 1
                steps_left -= 1
            counts[k, i] = count if steps_left and mass > _LEAST_MASS else np.nan
            fractions[k, i] = 1 - (total - target) / mass if total > target else 1


@jit
def _bisect(uniform: Array, totals: Array, categories: Array, fractions: Array) -> None:
    candidates, scalars, rows, last = totals.shape
    for k in range(candidates):
        for i in range(scalars):
            for row in range(rows):
                level = uniform[k, i, row]
                first = 0
                stop = last
                while first < stop:
                    middle = (first + stop) // 2
                    if totals[k, i, row, middle] <= level:
                        first = middle + 1
                    else:
                        stop = middle
                below = totals[k, i, row, first - 1] if first else 0.0
                above = totals[k, i, row, first] if first < last else 1.0
                categories[k, i, row] = first
                fractions[k, i, row] = (level - below) / (above - below)
