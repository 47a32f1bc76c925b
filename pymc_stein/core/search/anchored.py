"""The default method's search: the paper's objective, plus an anchor to the weighted draws.

The subset minimises the mean over its pairs of a sum of kernels, with the paper's Laplacian and
entropy terms. The anchor's kernels are centred on the weighted draws, so their part is a squared
maximum mean discrepancy (Gretton et al., 2012). `shares` says how much each counts.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pymc_stein.core.geometry.features import Features
from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import WeightedSample
from pymc_stein.core.inputs.settings import Settings
from pymc_stein.core.numerics.runtime import BYTES_A_THREAD, MOST_THREADS
from pymc_stein.core.search.joint_term import JointShares, JointTerm
from pymc_stein.core.search.quantity_term import QuantityShares, QuantityTerm
from pymc_stein.core.search.shares import SHARES
from pymc_stein.core.search.swaps import Subset, Term
from pymc_stein.core.types import Array, Track

_PAIRS_UP_TO = 32  # coordinates; in more, that kernel only repeats the others
# More candidates than these, in all or for each draw kept, gain little.
_LEAST_CANDIDATES = 4096
_CANDIDATES_A_DRAW = 16
_NEGLIGIBLE_WEIGHT = 1e-4  # of the mean weight
_MOST_PASSES = 6
_FEW_CHANGES = 0.05  # once a pass changes a smaller fraction, the next gains nothing


class AnchoredSearch:
    """A subset of a weighted sample that can be grown, and is improved at each size.

    Parameters
    ----------
    weighted, features
        The draws, and the views of them that the subset should match.
    kernel, settings
        The Stein kernel, and the user's options.
    size
        About how many draws will be chosen, which sets the number of candidates.
    threads, track
        Where the work is done, and shown.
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
        self._candidates = rows = np.union1d(_candidates(sample.distinct, merged, size), kept)
        self._fixed = np.searchsorted(rows, kept)
        self.uses_gradient = weighted.corrected and kernel.dimension > 0

        sorting = threads.submit(features.sort_quantities) if MOST_THREADS > 1 else None
        terms: list[Term] = []
        self._stein_factor = 0.0
        if sample.dimension:
            stein = SHARES.stein_for(weighted.tilt, sample.dimension) if self.uses_gradient else 0.0
            shares = JointShares(
                energy=SHARES.energy, means=SHARES.means, covariance=SHARES.covariance, stein=stein
            )
            joint = JointTerm(features, rows, shares, kernel)
            terms.append(joint)
            self._stein_factor = joint.stein_factor
            self._axis_units = features.whitening.axis_units
        if sorting is not None:
            sorting.result()
        terms.insert(0, _quantity_term(features, rows, track))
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

    def rows(self) -> Array:
        """Return the chosen rows of the weighted sample."""
        return self._candidates[self.state.chosen]

    def best_first(self) -> Array:
        """Return the same rows, so ordered that the first few are a good subset too."""
        return self._candidates[self.state.best_first(len(self._fixed))]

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
            factor = self._stein_factor * size * self._settings.entropy_weight_at(size)
            depths = logp[self._candidates].max() - logp[self._candidates]
            self.state.add_cost(slice(None), (factor - self._entropy_factor) * depths)
            self._entropy_factor = factor

    def _add_laplacians(self, candidates: Array) -> Array:
        """Charge the candidates their Laplacians, each once, and return the new charges."""
        costs = np.zeros(len(candidates))
        new = ~self._laplacian_known[candidates]
        rows = self._candidates[candidates[new]]
        planned = len(self.state.chosen)
        costs[new] = self._stein_factor * self._sample.laplacians(rows, self._axis_units, planned)
        self.state.add_cost(candidates[new], costs[new])
        self._laplacian_known[candidates] = True
        return costs


def _quantity_term(features: Features, rows: Array, track: Track) -> QuantityTerm:
    def shares(share: float, spreads: float = 0.0) -> QuantityShares:
        return QuantityShares(marginals=share, variances=share * SHARES.variances + spreads)

    narrow_spreads = 0.0 if features.whitening.decorrelates else SHARES.narrow_spreads
    width = features.sample.points.shape[1]
    views = [
        (features.parameters, shares(SHARES.parameters)),
        (features.predictions, shares(SHARES.predictions)),
        (features.focus, shares(SHARES.focus)),
        (features.deterministics, shares(SHARES.deterministics)),
        (features.outcomes, shares(SHARES.outcomes_for(width))),
        (features.summaries, shares(SHARES.summaries_for(width))),
        (features.scores, shares(SHARES.scores, narrow_spreads)),
        (features.log_densities, shares(SHARES.log_densities)),
    ]
    tables = [(table, table_shares) for table, table_shares in views if table]
    for table in (features.parameters, features.focus):
        if table and (tails := table.tails()):
            tables.append((tails, QuantityShares(marginals=SHARES.tails, outward=True)))
    sample = features.sample
    has_pairs = sample.dimension <= _PAIRS_UP_TO or len(sample.unordered)
    return QuantityTerm(tables, rows, SHARES.pairs if has_pairs else 0.0, track)


def _candidates(distinct: Array, weights: Array, size: int) -> Array:
    """Draw them by weight without replacement, leaving out what weighs next to nothing."""
    weights = weights[distinct]
    worthwhile = int(np.count_nonzero(weights > _NEGLIGIBLE_WEIGHT / len(weights)))
    count = max(size, min(worthwhile, max(_LEAST_CANDIDATES, _CANDIDATES_A_DRAW * size)))
    if count < worthwhile:
        weights = weights / np.random.default_rng(0).exponential(size=len(weights))
    return distinct[np.sort(np.argsort(-weights, kind="stable")[:count])]
