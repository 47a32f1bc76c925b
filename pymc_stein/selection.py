"""The steps of a selection, in order: weigh the draws, search for a subset, measure it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache, partial
from math import ceil, nan

import numpy as np

from pymc_stein.draws.features import Features
from pymc_stein.draws.kernel import SteinKernel
from pymc_stein.draws.sample import Sample, WeightedSample
from pymc_stein.draws.settings import MOST_DRAWS, Settings
from pymc_stein.measuring.equivalence import EquivalentDraws, judge_rows, judge_subset
from pymc_stein.measuring.misfit import find_misfit
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.runtime import MOST_THREADS, single_threaded_blas
from pymc_stein.search.anchored import AnchoredSearch, grow_to_goal, shuffle_within_parts
from pymc_stein.search.published import thin_greedily
from pymc_stein.weighing.checks import require_standing_for
from pymc_stein.weighing.findings import (
    Findings,
    warn_of_findings,
    warn_of_missed_goal,
    warn_of_stuck_draws,
)
from pymc_stein.weighing.weigh import weigh

_USUAL_GAIN = 4  # equivalent draws for each one kept; it sizes the work before the size is known
_NEARLY_ALL = 0.9  # of the run's equivalent draws; the rest would take most of its draws


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The chosen rows, in the result's order, and what they were chosen with."""

    rows: Array
    kernel: SteinKernel
    entropy_weight: float
    equivalent_draws: Callable[[], EquivalentDraws]
    """Measures the subset; a caller who only wants the rows does not pay for that."""
    findings: Findings | None = None
    weighted: WeightedSample | None = None
    about_predictions: str = "none"
    """Whether the model's predictions were matched."""


def select(sample: Sample, settings: Settings, track: Track) -> Selection:
    """Choose draws from a sample whose values are all finite."""
    available = len(sample.distinct) if settings.unique else len(sample)
    size = settings.resolve_size(len(sample), available, len(sample.keep))
    if settings.unique and len(np.unique(sample.keep)) < len(sample.keep):
        raise ValueError(
            "keep holds a draw more than once. Drop the repeats, or pass unique=False."
        )
    warn_of_stuck_draws(sample, "cannot guide the selection")
    method = _select_anchored if settings.method == "anchored" else _select_published
    with single_threaded_blas(), ThreadPoolExecutor(MOST_THREADS) as threads:
        return method(sample, settings, size, threads, track)


def _select_published(
    sample: Sample, settings: Settings, size: int, threads: ThreadPoolExecutor, track: Track
) -> Selection:
    kernel = _fit_kernel(sample, settings)
    rows = thin_greedily(sample, kernel, settings, size, threads, track)
    equivalent_draws = cache(partial(judge_rows, sample, rows, track))
    return Selection(
        rows=rows,
        kernel=kernel,
        entropy_weight=settings.resolve_entropy_weight(size),
        equivalent_draws=equivalent_draws,
    )


def _select_anchored(
    sample: Sample, settings: Settings, size: int, threads: ThreadPoolExecutor, track: Track
) -> Selection:
    goal = settings.equivalent_draws
    if goal is not None:
        likely = min(ceil(goal / _USUAL_GAIN), len(sample.distinct), MOST_DRAWS)
        size = max(likely, len(sample.keep))

    # 1. Weigh the draws, so that they stand for the posterior.
    weighted, findings = weigh(sample, size, settings.debias, track)
    kernel = _fit_kernel(weighted.sample, settings, weighted.weights)
    if sample.untested and weighted.corrected and kernel.dimension:
        findings.misfit = find_misfit(weighted)
    weighted = weighted.restore_kept(sample)
    if sample.checks_keep:
        part = weighted.sample
        require_standing_for(part.points, part.chain, weighted.weights, part.keep, "keep")
    features = Features(weighted.sample, weighted.weights, settings.standardize, track)

    # 2. Search for the subset that is closest to the weighted draws.
    subset = AnchoredSearch(weighted, features, kernel, settings, size, threads, track)

    # 3. Measure its equivalent draws, which must not depend on the units.
    if not settings.standardize:
        features = Features(weighted.sample, weighted.weights, True, track)

    @cache
    def judge(rows: tuple[int, ...]) -> EquivalentDraws:
        return judge_subset(features, np.array(rows), findings.most_equivalent_draws)

    def measure() -> float:
        return judge(tuple(subset.get_rows())).figure

    if goal is None:
        subset.grow(size)
        warn_of_findings(findings, sample, size)
    else:
        most = findings.most_equivalent_draws
        size = grow_to_goal(subset, goal if goal <= most else _NEARLY_ALL * most, measure)
        warn_of_findings(findings, sample, size)
        if measure() < goal:
            warn_of_missed_goal(goal, findings, size, measure())

    rows = sample.first[weighted.rows[subset.order_greedily()]]
    rows[: len(sample.keep)] = sample.keep
    rows = shuffle_within_parts(rows, sample)
    entropy_weight = settings.resolve_entropy_weight(size) if subset.uses_gradient else 0.0
    measured: Callable[[], EquivalentDraws] = partial(judge, tuple(subset.get_rows()))
    if findings.misfit is not None:  # the figure takes the weighted draws to be right
        measured = partial(EquivalentDraws, nan, nan if features.focus else None)
    return Selection(
        rows=rows,
        kernel=kernel,
        entropy_weight=entropy_weight,
        equivalent_draws=measured,
        findings=findings,
        weighted=weighted,
        about_predictions=features.predicted.status,
    )


def _fit_kernel(sample: Sample, settings: Settings, weights: Array | None = None) -> SteinKernel:
    return SteinKernel.fit(
        sample.continuous,
        length_scale=settings.length_scale,
        beta=settings.beta,
        standardize=settings.standardize,
        weights=weights,
    )
