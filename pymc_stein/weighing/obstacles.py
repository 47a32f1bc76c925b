"""Find what keeps Stein's identities from holding: a boundary, a jump, or a wrong gradient.

Along a segment that meets none of them, the integral of the score is the change in log p. NUTS is
exact even with a wrong gradient, so nothing else would show one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_stein.draws.sample import Sample
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import ROUGH_DRAWS, chunks, space_evenly
from pymc_stein.numerics.statistics import safe_divide
from pymc_stein.weighing.checks import mark_burn_in

_SMALLEST_JUMP = 0.05  # in log density; a smaller one biases the weights by less than noise

# Probing the density itself.
_PROBES = 256
_LEAST_HITS = 3  # a boundary that 1% of the segments meet is enough to matter
_HALVINGS = 10  # they shrink a smooth mismatch a billion times
_REACH = 10  # in log density, beyond d: draws do not fall further than this below one another

# Judging from the draws alone.
FEWEST_DRAWS = 100  # with fewer, the outermost ones are most of the sample
_MOST_DRAWS = 4096  # enough for any boundary that matters
_EDGE_FRACTION = 0.02  # the outermost draws, whose spacing is looked at
_LEAST_EDGE_DRAWS = 20
_EDGE_TAPER = 0.45  # between the 0.25 of a boundary and the 0.65 of a normal tail
_EDGE_DENSITY = 0.05  # per sd; an edge thinner than this biases nothing
_OUTERMOST = 12  # draws
_PERIODS = 40  # of the run
_LEAST_VISITS = 6  # half of the outermost must come from different periods
_LEAST_EXPLAINED = 0.5  # a smooth edge's score explains 1, a boundary's 0
_STANDARD_ERRORS = 3  # by which it must fall short
_COLUMNS_AT_ONCE = 64  # bounds the copy
_PAIR_DRAWS = 384  # they give enough close pairs for several to straddle a jump
_NEIGHBOURS = 8
_FAR_PAIR = 9  # times the median squared distance; over longer steps curvature looks like a jump
_LEAST_JUMPS = 6  # fewer equal mismatches occur by chance

Evaluate = Callable[[Array], tuple[Array, Array]]
"""Gives the log density and the score at each of some points."""

# Checking the gradient.
_SEGMENTS = 32
_LONG = 0.05  # in sd
_SHORT = 0.0005
# The error that is let pass, for each sd of a segment. A slip of 2% in a score moves its sd by 1%.
_LONG_TOLERANCE = 0.02
_SHORT_TOLERANCE = 0.006
_WORST_QUARTER = 0.75  # so that a gradient which is wrong in only part of the posterior shows
_MARGIN = 2  # at a kink, Simpson's error is at most its gap to the trapezoid rule's result
_ROUNDING_ULPS = 100  # what summing a log density can lose


class _Ends(NamedTuple):
    """One end of each of some segments."""

    points: Array
    logp: Array
    scores: Array

    @classmethod
    def probe(cls, points: Array, evaluate: Evaluate) -> "_Ends":
        logp, scores = evaluate(points)
        return cls(points=points, logp=logp, scores=scores)

    def take(self, rows: Array) -> "_Ends":
        return _Ends(points=self.points[rows], logp=self.logp[rows], scores=self.scores[rows])


def probe_for_boundary(
    sample: Sample, evaluate: Evaluate, precision: float
) -> tuple[Array, Array] | None:
    """Return two nearby points on either side of a boundary or jump that the draws come up to.

    Segments from the draws are halved toward any mismatch: a smooth one dies out, a jump remains.
    """
    assert sample.logp is not None
    assert sample.scores is not None
    width = sample.dimension
    starts, heads, tails = np.random.default_rng(0).integers(len(sample), size=(3, _PROBES))
    near = _Ends(points=sample.points, logp=sample.logp, scores=sample.scores).take(starts)
    reached = near.points.copy()
    reached[:, :width] += (sample.continuous[heads] - sample.continuous[tails]) / 2
    far = _Ends.probe(reached, evaluate)
    tolerance = _SMALLEST_JUMP + _ROUNDING_ULPS * precision * np.abs(near.logp)
    lowest = near.logp - _REACH - width

    for halving in range(_HALVINGS + 1):
        is_reached = np.fmax(near.logp, far.logp) > lowest
        suspect = is_reached & (_measure_mismatch(near, far) > tolerance)
        if np.count_nonzero(suspect) < _LEAST_HITS:
            return None
        near = near.take(suspect)
        far = far.take(suspect)
        tolerance = tolerance[suspect]
        lowest = lowest[suspect]
        if halving < _HALVINGS:
            middle = _Ends.probe((near.points + far.points) / 2, evaluate)
            first_half = _measure_mismatch(near, middle) >= _measure_mismatch(middle, far)
            for near_part, far_part, value in zip(near, far, middle, strict=True):
                far_part[first_half] = value[first_half]
                near_part[~first_half] = value[~first_half]
    return near.points[0], far.points[0]


def _measure_mismatch(start: _Ends, end: _Ends) -> Array:
    """Return the trapezoid rule's error along each segment."""
    with np.errstate(all="ignore"):
        steps = (end.points - start.points)[:, : start.scores.shape[1]]
        integrals = ((start.scores + end.scores) * steps).sum(axis=1) / 2
        errors = np.abs(end.logp - start.logp - integrals)
    return np.where(np.isnan(errors), np.inf, errors)


def judge_from_draws(sample: Sample) -> str | None:
    """Describe a boundary or jump that shows in the draws, when p cannot be evaluated."""
    assert sample.scores is not None
    rows = sample.distinct[space_evenly(len(sample.distinct), _MOST_DRAWS)]
    if sample.logp is not None:
        rows = rows[~mark_burn_in(sample.logp[rows], sample.chain[rows])]
    if len(rows) < FEWEST_DRAWS:
        return None
    some = rows[space_evenly(len(rows), 2 * ROUGH_DRAWS)]
    sd = sample.points[some].std(axis=0)
    sharp = _find_sharp_edges(sample.points, sample.scores, rows, sd, _EDGE_TAPER)
    if sharp.any():
        return f"the draws end at a boundary in {sample.name_coordinate(int(sharp.argmax()))}"

    # At a boundary the mean score points along the normal, which need not be an axis.
    early, late = np.array_split(rows, 2)
    normal = sample.scores[early].mean(axis=0) * sd
    positions = sample.points[late] @ safe_divide(normal, sd)[:, None]
    slopes = sample.scores[late] @ safe_divide(normal * sd, normal @ normal)[:, None]
    everywhere = np.arange(len(late))
    if _find_sharp_edges(positions, slopes, everywhere, positions.std(axis=0), taper=1).any():
        return "the draws end at a boundary across several columns"
    if sample.logp is not None and _has_jumps(sample, sample.logp, sample.scores, rows, sd):
        return "logp jumps between neighbouring draws"
    return None


def _find_sharp_edges(points: Array, scores: Array, rows: Array, sd: Array, taper: float) -> Array:
    """Find columns whose outermost draws crowd together, though the score does not hem them in.

    The outer quarter of those draws may take up a fraction `taper` of their range.
    """
    sharp = np.zeros(len(sd), bool)
    count = max(_LEAST_EDGE_DRAWS, int(_EDGE_FRACTION * len(rows)))
    reach = count / len(rows) * sd / _EDGE_DENSITY
    for part in chunks(len(sd), len(rows), multiple=_COLUMNS_AT_ONCE):
        columns = points[rows, part]
        for sign, ends in ((1, columns.min(axis=0)), (-1, columns.max(axis=0))):
            is_near = (np.less if sign > 0 else np.greater)(columns, ends + sign * reach[part])
            for j in np.flatnonzero(is_near.sum(axis=0, dtype=np.int32) > count):
                inward = sign * columns[:, j]
                slopes = sign * scores[rows, part.start + j]
                sharp[part.start + j] |= _is_a_boundary(inward, slopes, count, taper)
    return sharp


def _is_a_boundary(values: Array, slopes: Array, count: int, taper: float) -> bool:
    """Judge the lower edge, where the `count` lowest values are known to crowd."""
    order = np.argsort(values)
    quarter, depth = values[order[[count // 4, count]]] - values[order[0]]
    # A slow chain's single excursion crowds too; a boundary is met time and again.
    visits = np.unique(order[:_OUTERMOST] * _PERIODS // len(values))
    if quarter >= taper * depth or len(visits) < _LEAST_VISITS:
        return False
    # Stein's identity for a ramp over the outermost draws: these terms average 1.
    beyond = values[order[count]] - values
    terms = (slopes * beyond)[beyond > 0]
    margin = _STANDARD_ERRORS * terms.std() / np.sqrt(len(terms))
    return bool(terms.mean() + margin < _LEAST_EXPLAINED)


def _has_jumps(sample: Sample, logp: Array, scores: Array, rows: Array, sd: Array) -> bool:
    """Look for neighbours whose mismatches cluster at one value, well clear of the others'."""
    rows = rows[space_evenly(len(rows), _PAIR_DRAWS)]
    scaled = safe_divide(sample.points[rows] - sample.points[rows[0]], sd)
    norms = np.einsum("ij,ij->i", scaled, scaled)
    squared = norms[:, None] + norms - 2 * scaled @ scaled.T
    np.fill_diagonal(squared, np.inf)
    centers = np.repeat(np.arange(len(rows)), _NEIGHBOURS)
    neighbours = np.argpartition(squared, _NEIGHBOURS)[:, :_NEIGHBOURS].ravel()
    close = squared[centers, neighbours] < _FAR_PAIR * np.median(squared[centers, neighbours])
    codes = np.minimum(centers, neighbours) * len(rows) + np.maximum(centers, neighbours)
    pairs = np.unique(codes[close])
    draws = _Ends(points=sample.points, logp=logp, scores=scores)
    errors = np.zeros(len(pairs))
    for part in chunks(len(pairs), len(sd)):
        starts, stops = np.divmod(pairs[part], len(rows))
        errors[part] = _measure_mismatch(draws.take(rows[starts]), draws.take(rows[stops]))
    if not len(errors) or errors.max() < 2 * _SMALLEST_JUMP:
        return False
    top = errors > errors.max() / 2
    return bool(top.sum() >= _LEAST_JUMPS and errors[~top].max(initial=0) < errors[top].min() / 2)


@dataclass(frozen=True, kw_only=True)
class _Segments:
    """How well the score's integral gives the change in log p, along each of some segments."""

    errors: Array
    """Of Simpson's rule."""
    bends: Array
    """How much of that error curvature or a kink may explain."""
    unevenness: Array
    """By how much the errors of the two halves differ. Those of a slip do not."""
    rounding: Array


def check_gradient(
    sample: Sample, evaluate: Evaluate, precision: float, moving: Array | bool = True
) -> float:
    """Return how far the score is from the slope of log p, over what can be put down to the test.

    A long segment spans a lookup table's entries. A short one shows a slip in a custom Op, which
    kinks and curvature would hide on the long one. Only the `moving` coordinates are tested.
    """
    starts, heads, tails = np.random.default_rng(0).integers(len(sample), size=(3, _SEGMENTS))
    directions = moving * (sample.continuous[heads] - sample.continuous[tails]) / np.sqrt(2)
    with np.errstate(all="ignore"):
        long = _integrate_along(sample, starts, _LONG * directions, evaluate, precision)
        short = _integrate_along(sample, starts, _SHORT * directions, evaluate, precision)
        return max(_judge_long(long), _judge_short(short, long))


def _integrate_along(
    sample: Sample, starts: Array, steps: Array, evaluate: Evaluate, precision: float
) -> _Segments:
    assert sample.logp is not None
    assert sample.scores is not None
    whole_steps = np.pad(steps, ((0, 0), (0, len(sample.unordered))))
    middle_logp, middle_scores = evaluate(sample.points[starts] + whole_steps / 2)
    end_logp, end_scores = evaluate(sample.points[starts] + whole_steps)
    start_slopes = np.vecdot(sample.scores[starts], steps)
    middle_slopes = np.vecdot(middle_scores, steps)
    end_slopes = np.vecdot(end_scores, steps)

    trapezoid = (start_slopes + end_slopes) / 2
    simpson = (trapezoid + 2 * middle_slopes) / 3
    first_error = middle_logp - sample.logp[starts] - (start_slopes + middle_slopes) / 4
    second_error = end_logp - middle_logp - (middle_slopes + end_slopes) / 4
    return _Segments(
        errors=abs(end_logp - sample.logp[starts] - simpson),
        bends=_MARGIN * abs(simpson - trapezoid),
        unevenness=abs(first_error - second_error),
        rounding=_ROUNDING_ULPS * precision * abs(end_logp),
    )


def _judge_long(long: _Segments) -> float:
    if not (usable := np.isfinite(long.errors + long.bends)).any():
        return 0.0
    parts = [long.errors[usable], long.bends[usable], long.rounding[usable]]
    error, bend, rounding = np.quantile(parts, _WORST_QUARTER, axis=1)
    return float(error / (bend + rounding + _LONG_TOLERANCE * _LONG))


def _judge_short(short: _Segments, long: _Segments) -> float:
    """A noisy or stepped log density fails here too, but unevenly, or far less on the long one."""
    explained = short.bends + short.rounding + 4 * short.unevenness
    ratios = short.errors / (explained + _SHORT_TOLERANCE * _SHORT)
    is_refuted = (long.errors + long.bends) / _LONG < short.errors / _SHORT / 4
    ratios[is_refuted | ~np.isfinite(ratios)] = 0
    return float(np.quantile(ratios, _WORST_QUARTER))
