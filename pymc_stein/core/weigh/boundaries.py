"""Detect boundaries and jumps in the density, across which Stein's identities do not hold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import ROUGH_DRAWS, chunks, evenly_spaced
from pymc_stein.core.types import Array
from pymc_stein.core.weigh.burn_in import burn_in

_SMALLEST_JUMP = 0.05  # in log density; a smaller one biases the weights by less than noise

# Probing the density itself.
_SEGMENTS = 256
_LEAST_HITS = 3  # a boundary that 1% of the segments meet is enough to matter
_HALVINGS = 10  # they shrink a smooth mismatch a billion times
_ROUNDING_ULPS = 100  # what summing a log density can lose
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


class _Ends(NamedTuple):
    """One end of each of some segments."""

    points: Array
    logp: Array
    scores: Array

    @classmethod
    def at(cls, points: Array, evaluate: Callable[[Array], tuple[Array, Array]]) -> "_Ends":
        logp, scores = evaluate(points)
        return cls(points=points, logp=logp, scores=scores)

    def of(self, rows: Array) -> "_Ends":
        return _Ends(points=self.points[rows], logp=self.logp[rows], scores=self.scores[rows])


def probe_for_boundary(
    sample: Sample, evaluate: Callable[[Array], tuple[Array, Array]], precision: float
) -> tuple[Array, Array] | None:
    """Return two nearby points on either side of a boundary or jump that the draws come up to.

    Along a short segment the change in log p equals the integral of the score. Segments that
    start at draws are halved toward any mismatch: a smooth one dies out, a jump remains.
    """
    assert sample.logp is not None
    assert sample.scores is not None
    width = sample.dimension
    starts, heads, tails = np.random.default_rng(0).integers(len(sample), size=(3, _SEGMENTS))
    near = _Ends(
        points=sample.points[starts], logp=sample.logp[starts], scores=sample.scores[starts]
    )
    reached = near.points.copy()
    reached[:, :width] += (sample.continuous[heads] - sample.continuous[tails]) / 2
    far = _Ends.at(reached, evaluate)
    tolerance = _SMALLEST_JUMP + _ROUNDING_ULPS * precision * np.abs(near.logp)
    lowest = near.logp - _REACH - width

    for halving in range(_HALVINGS + 1):
        suspect = (_mismatch(near, far) > tolerance) & (np.fmax(near.logp, far.logp) > lowest)
        if np.count_nonzero(suspect) < _LEAST_HITS:
            return None
        near = near.of(suspect)
        far = far.of(suspect)
        tolerance = tolerance[suspect]
        lowest = lowest[suspect]
        if halving < _HALVINGS:
            middle = _Ends.at((near.points + far.points) / 2, evaluate)
            first_half = _mismatch(near, middle) >= _mismatch(middle, far)
            for near_part, far_part, value in zip(near, far, middle, strict=True):
                far_part[first_half] = value[first_half]
                near_part[~first_half] = value[~first_half]
    return near.points[0], far.points[0]


def _mismatch(start: _Ends, end: _Ends) -> Array:
    """Return the trapezoid rule's error along each segment."""
    with np.errstate(all="ignore"):
        steps = (end.points - start.points)[:, : start.scores.shape[1]]
        integrals = ((start.scores + end.scores) * steps).sum(axis=1) / 2
        errors = np.abs(end.logp - start.logp - integrals)
    return np.where(np.isnan(errors), np.inf, errors)


def judge_from_draws(sample: Sample) -> str | None:
    """Describe a boundary or jump that shows in the draws, when p cannot be evaluated."""
    assert sample.scores is not None
    rows = sample.distinct[evenly_spaced(len(sample.distinct), _MOST_DRAWS)]
    if sample.logp is not None:
        rows = rows[~burn_in(sample.logp[rows], sample.chain[rows])]
    if len(rows) < FEWEST_DRAWS:
        return None
    some = rows[evenly_spaced(len(rows), 2 * ROUGH_DRAWS)]
    sd = sample.points[some].std(axis=0)
    sharp = _sharp_edges(sample.points, sample.scores, rows, sd, _EDGE_TAPER)
    if sharp.any():
        return f"the draws end at a boundary in {sample.name_coordinate(int(sharp.argmax()))}"

    # At a boundary the mean score points along the normal, which need not be an axis.
    early, late = np.array_split(rows, 2)
    normal = sample.scores[early].mean(axis=0) * sd
    positions = sample.points[late] @ divided(normal, sd)[:, None]
    slopes = sample.scores[late] @ divided(normal * sd, normal @ normal)[:, None]
    if _sharp_edges(positions, slopes, np.arange(len(late)), positions.std(axis=0), taper=1).any():
        return "the draws end at a boundary across several columns"
    if sample.logp is not None and _jumps(sample, sample.logp, sample.scores, rows, sd):
        return "logp jumps between neighbouring draws"
    return None


def _sharp_edges(points: Array, scores: Array, rows: Array, sd: Array, taper: float) -> Array:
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


def _jumps(sample: Sample, logp: Array, scores: Array, rows: Array, sd: Array) -> bool:
    """Look for neighbours whose mismatches cluster at one value, well clear of the others'."""
    rows = rows[evenly_spaced(len(rows), _PAIR_DRAWS)]
    scaled = divided(sample.points[rows] - sample.points[rows[0]], sd)
    norms = np.einsum("ij,ij->i", scaled, scaled)
    squared = norms[:, None] + norms - 2 * scaled @ scaled.T
    np.fill_diagonal(squared, np.inf)
    centers = np.repeat(np.arange(len(rows)), _NEIGHBOURS)
    neighbours = np.argpartition(squared, _NEIGHBOURS)[:, :_NEIGHBOURS].ravel()
    close = squared[centers, neighbours] < _FAR_PAIR * np.median(squared[centers, neighbours])
    pairs = np.unique(
        np.minimum(centers, neighbours)[close] * len(rows) + np.maximum(centers, neighbours)[close]
    )
    draws = _Ends(points=sample.points, logp=logp, scores=scores)
    errors = np.zeros(len(pairs))
    for part in chunks(len(pairs), len(sd)):
        starts, stops = np.divmod(pairs[part], len(rows))
        errors[part] = _mismatch(draws.of(rows[starts]), draws.of(rows[stops]))
    if not len(errors) or errors.max() < 2 * _SMALLEST_JUMP:
        return False
    top = errors > errors.max() / 2
    return bool(top.sum() >= _LEAST_JUMPS and errors[~top].max(initial=0) < errors[top].min() / 2)
