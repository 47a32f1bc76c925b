"""The default method's search: the paper's objective, plus an anchor to the weighted draws.

The subset minimises the mean over its pairs of a sum of kernels, with the paper's Laplacian and
entropy terms. The anchor's kernels are centred on the weighted draws, so their part is a squared
maximum mean discrepancy (Gretton et al., 2012). `terms` says how much each counts.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from math import ceil

import numpy as np

from pymc_stein.draws.features import Features
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample, WeightedSample
from pymc_stein.draws.settings import MOST_DRAWS, Settings
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.runtime import BYTES_A_THREAD, MOST_THREADS
from pymc_stein.search.swaps import Subset
from pymc_stein.search.terms import SHARES, JointTerm, QuantityShares, QuantityTerm

_PAIRS_UP_TO = 32  # coordinates; in more, that kernel only repeats the others
# More candidates than these, in all or for each draw kept, gain little.
_LEAST_CANDIDATES = 4096
_CANDIDATES_A_DRAW = 16
_NEGLIGIBLE_WEIGHT = 1e-4  # of the mean weight
_MOST_PASSES = 6
_FEW_CHANGES = 0.05  # once a pass changes a smaller fraction, the next gains nothing

# Reaching a goal in equivalent draws
_FIRST_TRY = 1 / 50  # of the goal; even one quantity gains less than this
_LEAST_GROWTH = 1.06  # so the size overshoots the least that would do by little
_MOST_OVERSHOOT = 1.25  # of the goal, unless one draw fewer would miss it
_MARGIN = 1.2  # this many times fewer draws miss the goal

_SMALLEST_PART = 5  # fewer draws have too few orders to look random


class AnchoredSearch:
    """A subset of a weighted sample that can be grown, and is improved at each size.

    `size` is about how many draws will be chosen, which sets the number of candidates.
    """

    def __init__(
        self,
        weighted: WeightedSample,
        features: Features,
        kernel: SteinKernel,
        settings: Settings,
        size: int,
        threads: ThreadPoolExecutor,
        track: Track,
    ) -> None:
        sample = weighted.sample
        self._sample = sample
        self._settings = settings
        self._track = track
        merged = np.bincount(sample.first, weighted.weights, len(sample))
        kept = sample.first[sample.keep]
        self._candidates = rows = np.union1d(_draw_candidates(sample.distinct, merged, size), kept)
        self._fixed = np.searchsorted(rows, kept)
        self.uses_gradient = weighted.corrected and kernel.dimension > 0

        sorting = threads.submit(features.sort_quantities) if MOST_THREADS > 1 else None
        terms: list[JointTerm | QuantityTerm] = []
        self._stein_factor = 0.0
        if sample.dimension:
            stein = SHARES.weigh_stein(weighted.tilt, sample.dimension)
            shares = SHARES._replace(stein=stein if self.uses_gradient else 0.0)
            joint = JointTerm(features, rows, shares, kernel)
            terms.append(joint)
            self._stein_factor = joint.stein_factor
            self._axis_units = features.whitening.axis_units
        if sorting is not None:
            sorting.result()
        terms.insert(0, _build_quantity_term(features, rows, track))
        is_large = MOST_THREADS > 1 and 8 * len(rows) * sample.dimension > BYTES_A_THREAD
        self._terms = terms
        self._helper = threads if is_large else None
        self.clear()

    def clear(self) -> None:
        """Start again from the draws that must be kept."""
        self.state = Subset(self._terms, self._settings.unique, self._helper)
        """The chosen candidates. An earlier state may be put back to be read, but not grown."""
        self._entropy_factor = 0.0
        self._laplacian_known = np.zeros(self.most, bool)
        for candidate in self._fixed:
            self.state.add(candidate)

    @property
    def least(self) -> int:
        """The smallest size that there can be."""
        return max(len(self._fixed), 1)

    @property
    def most(self) -> int:
        """The number of candidates."""
        return len(self._candidates)

    def get_rows(self) -> Array:
        """Return the chosen rows of the weighted sample."""
        return self._candidates[self.state.chosen]

    def order_greedily(self) -> Array:
        """Return the same rows, so ordered that the first few are a good subset too."""
        return self._candidates[self.state.order_greedily(len(self._fixed))]

    def grow(self, size: int) -> None:
        """Add draws greedily up to `size`, then swap until little changes."""
        subset = self.state
        places = range(len(self._fixed), size)
        self._set_entropy_term(size)
        for _ in self._track(range(len(subset.chosen), size), "Selecting"):
            subset.add_best()
        for _ in range(_MOST_PASSES if subset.keeps_all_rows else 1):
            if subset.swap(self._track(places, "Swapping")) < _FEW_CHANGES * len(places):
                break
        if self.uses_gradient:
            # Second derivatives are costly, so they come last: at the chosen draws, and at one
            # rival for each of those that they count against.
            costs = self._add_laplacians(np.array(subset.chosen))
            penalised = [place for place in places if costs[place]]
            subset.swap(penalised, lambda rival: self._add_laplacians(np.array([rival]))[0])

    def _set_entropy_term(self, size: int) -> None:
        logp = self._sample.logp
        if self.uses_gradient and logp is not None:
            factor = self._stein_factor * size * self._settings.resolve_entropy_weight(size)
            depths = logp[self._candidates].max() - logp[self._candidates]
            self.state.add_cost(slice(None), (factor - self._entropy_factor) * depths)
            self._entropy_factor = factor

    def _add_laplacians(self, candidates: Array) -> Array:
        """Charge the candidates their Laplacians, each once, and return the new charges."""
        costs = np.zeros(len(candidates))
        new = ~self._laplacian_known[candidates]
        rows = self._candidates[candidates[new]]
        laplacians = self._sample.compute_laplacians(rows, self._axis_units, len(self.state.chosen))
        costs[new] = self._stein_factor * laplacians
        self.state.add_cost(candidates[new], costs[new])
        self._laplacian_known[candidates] = True
        return costs


def _build_quantity_term(features: Features, rows: Array, track: Track) -> QuantityTerm:
    def split(share: float, spreads: float = 0.0) -> QuantityShares:
        return QuantityShares(marginals=share, variances=share * SHARES.variances + spreads)

    narrow_spreads = 0.0 if features.whitening.decorrelates else SHARES.narrow_spreads
    width = features.sample.points.shape[1]
    views = [
        (features.parameters, split(SHARES.parameters)),
        (features.predictions, split(SHARES.predictions)),
        (features.focus, split(SHARES.focus)),
        (features.deterministics, split(SHARES.deterministics)),
        (features.outcomes, split(SHARES.weigh_outcomes(width))),
        (features.summaries, split(SHARES.weigh_summaries(width))),
        (features.scores, split(SHARES.scores, narrow_spreads)),
        (features.log_densities, split(SHARES.log_densities)),
    ]
    tables = [(table, table_shares) for table, table_shares in views if table]
    for table in (features.parameters, features.focus):
        if table and (tails := table.cut_to_tails()):
            tables.append((tails, QuantityShares(marginals=SHARES.tails, outward=True)))
    sample = features.sample
    has_pairs = sample.dimension <= _PAIRS_UP_TO or len(sample.unordered)
    return QuantityTerm(tables, rows, SHARES.pairs if has_pairs else 0.0, track)


def _draw_candidates(distinct: Array, weights: Array, size: int) -> Array:
    """Draw them by weight without replacement, leaving out what weighs next to nothing."""
    weights = weights[distinct]
    worthwhile = int(np.count_nonzero(weights > _NEGLIGIBLE_WEIGHT / len(weights)))
    count = max(size, min(worthwhile, max(_LEAST_CANDIDATES, _CANDIDATES_A_DRAW * size)))
    if count < worthwhile:
        weights = weights / np.random.default_rng(0).exponential(size=len(weights))
    return distinct[np.sort(np.argsort(-weights, kind="stable")[:count])]


def grow_to_goal(subset: AnchoredSearch, goal: float, measure: Callable[[], float]) -> int:
    """Leave the subset at a size whose `measure` reaches the goal if any does, and return it."""
    most = min(subset.most, MOST_DRAWS)
    size = max(min(ceil(goal * _FIRST_TRY), most), subset.least)
    subset.grow(size)
    while measure() < goal and size < most:
        # The figure grows no faster than the size squared, but for its noise.
        growth = np.clip(np.sqrt(goal / measure()), _LEAST_GROWTH, 2)
        size = min(ceil(size * growth), most)
        subset.grow(size)
    if measure() < goal:
        return size

    # The figure is noisy, so fewer may do. Try the very subsets that those sizes would give.
    best = subset.state
    reached = measure()
    too_few = 0
    while size > max(too_few + 1, subset.least):
        is_close = reached <= _MOST_OVERSHOOT * goal
        if is_close:
            fewer = int(size / _MARGIN)
        else:
            fewer = max(round(size * np.sqrt(goal / reached)), too_few + 1)
        fewer = max(min(fewer, size - 1), subset.least)
        subset.clear()
        subset.grow(fewer)
        if measure() >= goal:
            best = subset.state
            size = fewer
            reached = measure()
            too_few = too_few if too_few < size else 0
        elif is_close:
            break
        else:
            too_few = fewer
    subset.state = best
    return size


def shuffle_within_parts(rows: Array, sample: Sample) -> Array:
    """Shuffle within the first quarter, the second quarter and the second half.

    The greedy order is much the same for every small posterior: centre, left, right, and so on.
    Two results in that order would be correlated draw by draw. Rows that had to be kept stay first.
    The seed comes from the draws' values, to ten digits so that rounding does not change it.
    """
    # How categories are numbered must not matter, unless they are all there is.
    is_category = np.pad(sample.unordered, (sample.dimension, 0))
    kept = sample.points[rows][:, ~is_category | is_category.all()]
    sums = f"{np.abs(kept).sum():.9e} {np.maximum(kept, 0).sum():.9e}".encode()
    rng = np.random.default_rng(list(sums))
    edges = [edge for edge in (len(rows) // 4, len(rows) // 2) if edge >= _SMALLEST_PART]
    fixed = len(sample.keep)
    parts = np.split(rows[fixed:], [edge - fixed for edge in edges if edge > fixed])
    return np.concatenate([rows[:fixed], *map(rng.permutation, parts)])
