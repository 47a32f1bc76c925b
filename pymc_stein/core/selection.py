"""Assemble each method's objective and run the search."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from pymc_stein.alerts import listing, warn
from pymc_stein.core.kernel import SteinKernel
from pymc_stein.core.runtime import MOST_THREADS, single_threaded_blas
from pymc_stein.core.sample import Sample
from pymc_stein.core.search.anchor_term import Anchor, AnchorTerm, anchor_coordinates
from pymc_stein.core.search.float64_ties import ExactObjective
from pymc_stein.core.search.greedy import Objective, search
from pymc_stein.core.search.stein_term import SteinTerm
from pymc_stein.core.settings import Settings
from pymc_stein.core.types import Array, Track
from pymc_stein.core.weigh.weighing import Target, build_target

_STEIN_SHARE = 0.05  # more lets the Laplacian empty the ground between modes
_LEAST_CANDIDATES, _CANDIDATES_A_DRAW = 4096, 16
_SWAP_PASSES_UP_TO = (16, 400)  # one pass for each limit that d is within; swaps fade with d


@dataclass(frozen=True)
class Selection:
    """The chosen rows, and what they were chosen with."""

    rows: Array
    kernel: SteinKernel
    entropy_weight: float
    target: Target | None = None


def select(sample: Sample, settings: Settings, track: Track) -> Selection:
    """Choose draws from a sample whose values are all finite."""
    size = settings.size(len(sample), len(sample.distinct) if settings.unique else len(sample))
    entropy_weight = 1 / size if settings.entropy_weight is None else settings.entropy_weight
    if settings.method == "stein":
        entropy_weight = 0.0
    _warn_of_stillness(sample)
    method = _anchored if settings.method == "anchored" else _published
    with single_threaded_blas():
        return method(sample, settings, size, entropy_weight, track)


def _warn_of_stillness(sample: Sample) -> None:
    if len(sample) == 1:
        return
    if still := [sample.name_coordinate(j) for j in sample.constant_coordinates()]:
        warn(
            f"These coordinates never move and cannot guide the selection: {listing(still)}. "
            "Unless they are meant to be fixed, the sampler is stuck."
        )
    if stuck := [sample.name_chain(sample.chain[rows.start]) for rows in sample.stuck_chains]:
        warn(
            f"These chains never moved, and each counts as a single draw: {listing(stuck)}. "
            "Check their initial values."
        )


def _fit_kernel(sample: Sample, settings: Settings, weights: Array | None = None) -> SteinKernel:
    options = settings.length_scale, settings.beta, settings.standardize
    return SteinKernel.fit(sample.continuous, *options, weights)


def _published(
    sample: Sample, settings: Settings, size: int, entropy_weight: float, track: Track
) -> Selection:
    assert sample.scores is not None
    kernel = _fit_kernel(sample, settings)
    term = SteinTerm(kernel, sample.points, sample.scores)
    with ThreadPoolExecutor(MOST_THREADS) as pool:
        objective = ExactObjective(term, settings.unique, size, pool)
        if settings.method == "regularized":
            _regularize(objective, sample, kernel, 1.0, entropy_weight)
        if settings.unique and len(sample.distinct) < len(sample):
            objective.allow_only(sample.distinct)
        return Selection(search(objective, size, 0, track), kernel, entropy_weight)


def _regularize(
    objective: Objective, sample: Sample, kernel: SteinKernel, share: float, entropy_weight: float
) -> None:
    """Add the paper's regularisers, in the Stein term's units and with its share."""
    unit = np.sqrt(share) * kernel.unit
    objective.regularize(
        sample.logp,
        share * kernel.length_scale**2 * entropy_weight,
        (lambda rows: sample.laplacians(rows, unit))
        if callable(sample.hessian_diag)
        else sample.laplacians(slice(None), unit),
    )


def _anchored(
    sample: Sample, settings: Settings, size: int, entropy_weight: float, track: Track
) -> Selection:
    target = build_target(sample, size, settings.debias, track)
    kernel = _fit_kernel(target.sample, settings, target.weights)
    merged = np.bincount(target.sample.first, target.weights, len(target.sample))
    rows = _candidates(target.sample.distinct, merged, size)
    anchor = Anchor(
        anchor_coordinates(target.sample.points, sample.unordered, merged, settings.standardize),
        merged,
        rows,
        sample.dimension,
        track,
    )
    share = 0.0
    if settings.debias and not target.fallback and kernel.dimension > 0:
        assert target.sample.scores is not None
        share = _STEIN_SHARE / float(merged @ kernel.rescaled_diagonal(target.sample.scores))

    def objective_over(candidates: Array, unique: bool) -> Objective:
        anchor_term = AnchorTerm(anchor, candidates)
        if not share:
            return Objective([(1.0, anchor_term)], unique)
        pool = target.sample.take(rows[candidates])
        assert pool.scores is not None
        stein_term = SteinTerm(kernel, np.ascontiguousarray(pool.continuous), pool.scores)
        objective = Objective([(1.0, anchor_term), (share, stein_term)], unique)
        _regularize(objective, pool, kernel, share, entropy_weight)
        return objective

    passes = sum(sample.points.shape[1] <= limit for limit in _SWAP_PASSES_UP_TO)
    chosen = search(objective_over(np.arange(len(rows)), settings.unique), size, passes, track)
    # Swaps undo the greedy order, in which the first t draws are a good subset too.
    chosen = np.sort(chosen)
    chosen = chosen[search(objective_over(chosen, unique=True), size, 0, track)]
    kept = sample.first[target.rows[rows[chosen]]]
    return Selection(kept, kernel, entropy_weight if share else 0.0, target)


def _candidates(distinct: Array, weights: Array, size: int) -> Array:
    """Draw the pool by weight without replacement, leaving out what weighs next to nothing."""
    weights = weights[distinct]
    worthwhile = int(np.count_nonzero(weights > 1e-4 / len(weights)))
    count = max(size, min(worthwhile, max(_LEAST_CANDIDATES, _CANDIDATES_A_DRAW * size)))
    if count < worthwhile:
        weights = weights / np.random.default_rng(0).exponential(size=len(weights))
    return distinct[np.sort(np.argsort(-weights, kind="stable")[:count])]
