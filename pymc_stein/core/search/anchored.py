"""The default method's search: the paper's objective, plus an anchor to the weighted draws.

The subset minimises the mean over its pairs of a sum of kernels, with the paper's Laplacian and
entropy terms. The anchor's kernels are centred on the weighted draws, so their part is a squared
maximum mean discrepancy (Gretton et al., 2012). The shares below are comparable, as each kernel is
divided by its mean diagonal. They were chosen on the quality benchmark's tuning posteriors.
"""

from concurrent.futures import Executor

import numpy as np

from pymc_stein.core.geometry.features import Features
from pymc_stein.core.geometry.kernel import SteinKernel
from pymc_stein.core.inputs.sample import WeightedSample
from pymc_stein.core.inputs.settings import Settings
from pymc_stein.core.numerics.runtime import BYTES_A_THREAD, MOST_THREADS
from pymc_stein.core.search.joint_term import JointShares, JointTerm
from pymc_stein.core.search.quantity_term import QuantityShares, QuantityTerm
from pymc_stein.core.search.swaps import Subset, Term
from pymc_stein.core.types import Array, Track

_JOINT = JointShares(energy=0.7, means=0.15, covariance=0.8, stein=0.1)
_PARAMETERS = QuantityShares(marginals=0.45, variances=0.18)
_SCORES = QuantityShares(marginals=0.45, variances=0.2)
_PREDICTIONS = QuantityShares(marginals=0.6, means=0.05, variances=0.25)
_SCORES_BESIDE_PREDICTIONS = QuantityShares(marginals=0.15, variances=0.08)  # both see ridges
_FOR_THE_COVARIANCE = 0.4  # where that cannot be matched, scores hold the narrow directions' spread
_HEIGHTS = QuantityShares(marginals=0.06, means=0.08)
_FOCUS = QuantityShares(marginals=0.6, variances=0.15)
_TAILS = QuantityShares(marginals=0.3, outward=True)
_FOCUS_TAILS = QuantityShares(marginals=0.8, outward=True)
# A second energy kernel, along the parameters' own axes, keeps pair plots right. Its share is
# this over d: in many dimensions it only repeats the others.
_PAIRS_SHARE_TIMES_D, _PAIRS_UP_TO, _MOST_PAIRS_SHARE = 11.0, 32, 3.0
# The more the weights had to tilt, the less the weighted draws can be trusted beside the gradient.
_STEIN_SHARE_A_SQUARED_TILT, _MOST_STEIN_SHARE = 5.0, 30.0
_STEIN_FADES_FROM = 10  # coordinates; in more, a large share pulls the draws toward the mode

_LEAST_CANDIDATES, _CANDIDATES_A_DRAW = 4096, 16  # more gain little
_NEGLIGIBLE_WEIGHT = 1e-4  # of the mean weight
_MOST_PASSES, _SETTLED = 6, 0.05  # once a pass changes a smaller share, the next gains nothing


class AnchoredSearch:
    """A subset of a weighted sample that can be grown, and is improved at each size."""

    def __init__(
        self,
        weighted: WeightedSample,
        features: Features,
        kernel: SteinKernel,
        settings: Settings,
        size: int,
        pool: Executor,
        track: Track,
    ) -> None:
        sample = weighted.sample
        self._sample, self._settings, self._track = sample, settings, track
        merged = np.bincount(sample.first, weighted.weights, len(sample))
        self._candidates = rows = _candidates(sample.distinct, merged, size)
        self.uses_gradient = weighted.corrected and kernel.dimension > 0

        is_large = MOST_THREADS > 1 and 8 * len(rows) * sample.dimension > BYTES_A_THREAD
        sorting = pool.submit(features.sort_quantities) if is_large else None
        terms: list[Term] = []
        self._stein_factor = 0.0
        if sample.dimension:
            stein = _stein_share(weighted.tilt, sample.dimension) if self.uses_gradient else 0.0
            shares = _JOINT._replace(stein=stein)
            terms.append(joint := JointTerm(features, rows, shares, kernel))
            self._stein_factor = joint.stein_factor
            self._axis_units = features.whitening.axis_units
        if sorting is not None:
            sorting.result()
        terms.insert(0, _quantity_term(features, rows, track))
        self._terms, self._helper = terms, pool if is_large else None
        self.clear()

    def clear(self) -> None:
        """Start again from no draws."""
        self.state = Subset(self._terms, self._settings.unique, self._helper)
        """The chosen candidates. An earlier state may be put back to be read, but not grown."""
        self._entropy_factor = 0.0
        self._laplacian_known = np.zeros(self.most, bool)

    @property
    def most(self) -> int:
        """The number of candidates."""
        return len(self._candidates)

    def rows(self) -> Array:
        """Return the chosen rows of the weighted sample."""
        return self._candidates[self.state.chosen]

    def best_first(self) -> Array:
        """Return the same rows, so ordered that the first few are a good subset too."""
        return self._candidates[self.state.best_first()]

    def grow(self, size: int) -> None:
        """Add draws greedily up to `size`, then swap until little changes."""
        subset = self.state
        self._set_entropy_term(size)
        for _ in self._track(range(len(subset.chosen), size), "Selecting"):
            subset.add_best()
        for _ in range(_MOST_PASSES if subset.keeps_all_rows else 1):
            if subset.swap(self._track(range(size), "Swapping")) < _SETTLED * size:
                break
        if self.uses_gradient:
            # Second derivatives are costly, so they come last: at the chosen draws, and at one
            # rival for each of those that they count against.
            penalised = np.flatnonzero(self._add_laplacians(np.array(subset.chosen)))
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
        costs, new = np.zeros(len(candidates)), ~self._laplacian_known[candidates]
        rows, planned = self._candidates[candidates[new]], len(self.state.chosen)
        costs[new] = self._stein_factor * self._sample.laplacians(rows, self._axis_units, planned)
        self.state.add_cost(candidates[new], costs[new])
        self._laplacian_known[candidates] = True
        return costs


def _stein_share(tilt: float, dimension: int) -> float:
    extra = min(_STEIN_SHARE_A_SQUARED_TILT * tilt**2, _MOST_STEIN_SHARE)
    return _JOINT.stein + extra * min(_STEIN_FADES_FROM / dimension, 1) ** 2


def _quantity_term(features: Features, rows: Array, track: Track) -> QuantityTerm:
    tables = [(features.parameters, _PARAMETERS), (features.heights, _HEIGHTS)]
    if features.predictions is not None:
        tables.append((features.predictions, _PREDICTIONS))
    if features.scores is not None:
        shares = _SCORES if features.predictions is None else _SCORES_BESIDE_PREDICTIONS
        if features.whitening.basis is not None:
            shares = shares._replace(variances=shares.variances + _FOR_THE_COVARIANCE)
        tables.append((features.scores, shares))
    if features.focus is not None:
        tables.append((features.focus, _FOCUS))
    for table, shares in ((features.parameters, _TAILS), (features.focus, _FOCUS_TAILS)):
        if table is not None and (tails := table.tails()) is not None:
            tables.append((tails, shares))
    sample = features.sample
    width = sample.points.shape[1]
    pairs = min(_PAIRS_SHARE_TIMES_D / width, _MOST_PAIRS_SHARE) if width <= _PAIRS_UP_TO else 0.0
    if len(sample.unordered):  # no other kernel ties the discrete coordinates to the rest
        pairs = max(pairs, _JOINT.energy)
    return QuantityTerm(tables, rows, pairs, track)


def _candidates(distinct: Array, weights: Array, size: int) -> Array:
    """Draw the pool by weight without replacement, leaving out what weighs next to nothing."""
    weights = weights[distinct]
    worthwhile = int(np.count_nonzero(weights > _NEGLIGIBLE_WEIGHT / len(weights)))
    count = max(size, min(worthwhile, max(_LEAST_CANDIDATES, _CANDIDATES_A_DRAW * size)))
    if count < worthwhile:
        weights = weights / np.random.default_rng(0).exponential(size=len(weights))
    return distinct[np.sort(np.argsort(-weights, kind="stable")[:count])]
