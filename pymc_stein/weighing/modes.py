"""Find modes by cutting the draws at valleys, and split the density smoothly between them.

A valley is a thin stretch along some direction, into which the density falls from both sides.
Directions are proposed from the scores, the draws' spread, the outermost draws and the chains.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_stein.draws.geometry import raise_to_powers
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import GOLDEN_STEP, ROUGH_DRAWS, space_evenly
from pymc_stein.numerics.statistics import average_by_label, equal_weights, safe_divide

_SMALLEST_MODE = 10  # draws; fewer cannot show a slope
_MOST_MODES = 32  # each is weighed on its own
_MOST_COORDINATES = 64  # those that are least like a normal's are looked at
_DRAWS_A_COORDINATE = 4
_USUAL_DRAWS = 1024
_OUTERMOST = 64  # a rare mode shows among these
_PROPOSALS = 4  # directions from each source
_STRETCHES = 32  # of the run, short enough to catch a chain that crosses now and then
_NARROW_WINDOW = 6  # draws, for rare modes
_WIDE_WINDOWS = 20  # over all draws, for shallow valleys
# Depths of a valley, in standard errors of the log density. Chance reaches 5 or 6.
_PROMISING = 6.0
_DEEP = 7.0
_EMPTY = 20.0
_TRIED = 3
_REFINEMENTS = 4
_MOST_PULL = 0.4  # it is 1 or more within a normal, and under 0.1 between modes four sd apart
_STANDARD_ERRORS = 3  # by which a slope must fall

_LEAST_MEMBERSHIP = 1e-3  # below this a draw adds nothing to a mode


class Cores(NamedTuple):
    """A normal fitted to each mode, along the few directions that tell the modes apart."""

    directions: Array
    centers: list[Array]
    roots: list[Array]
    """Of the precisions."""


def find_cores(points: Array, scores: Array, chain: Array) -> Cores | None:
    """Return None if the draws, which are distinct and in time order, lie in one mode."""
    waiting = [np.arange(len(points))]
    leaves = []
    directions: list[Array] = []
    while waiting:
        rows = waiting.pop()
        is_open = len(rows) >= 2 * _SMALLEST_MODE and len(directions) + 1 < _MOST_MODES
        whole = slice(None) if len(rows) == len(points) else rows
        if is_open and (cut := _cut(points[whole], scores[whole], chain[whole])):
            direction, is_beyond = cut
            directions.append(direction)
            waiting += [rows[is_beyond], rows[~is_beyond]]
        else:
            leaves.append(rows)
    if not directions:
        return None
    basis = np.transpose(directions)
    values = points @ basis
    # Directions repeat each other when there are more modes than coordinates.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(values.T)))
    independent = axes[:, variances > 1e-10 * variances[-1]]
    parts = [values[rows] @ independent for rows in leaves]
    roots = [_fit_precision_root(part) for part in parts]
    centers = [part.mean(axis=0) for part in parts]
    return Cores(directions=basis @ independent, centers=centers, roots=roots)


def _fit_precision_root(values: Array) -> Array:
    """Shrunk toward the diagonal, as a mode may have few draws."""
    covariance = np.atleast_2d(np.cov(values.T))
    sd = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(sd, sd) + np.eye(len(sd)) * len(sd) / len(values) ** 2
    return raise_to_powers(correlation, -0.5)[0] / sd[:, None]


def _cut(points: Array, scores: Array, chain: Array) -> tuple[Array, Array] | None:
    """Return a direction with a valley, and whether each draw lies beyond that."""
    some = space_evenly(len(points), ROUGH_DRAWS)
    oddness = points[some].var(axis=0) * scores[some].var(axis=0)  # 1 for an independent normal
    count = min(_MOST_COORDINATES, len(points) // _DRAWS_A_COORDINATE, np.count_nonzero(oddness))
    if not count:
        return None
    columns = np.argsort(-oddness)[:count]
    standardized = points.take(columns, axis=1)
    standardized -= standardized.mean(axis=0)
    sd = np.sqrt(np.einsum("ij,ij->j", standardized, standardized) / len(standardized))
    standardized /= sd
    correlation = standardized.T @ standardized / len(standardized)
    root, inverse_root = raise_to_powers(correlation, 0.5, -0.5)
    whitened = standardized @ inverse_root
    rows = _pick_rows(np.einsum("ij,ij->i", whitened, whitened))

    def whiten_scores(rows: Array | slice) -> Array:
        return scores[rows].take(columns, axis=1) * sd @ root

    proposals = _propose_directions(whitened[rows], whiten_scores(rows), root, chain[rows])
    depths = _find_valleys(proposals @ whitened[rows].T)[0]
    promising = [best for best in np.argsort(-depths)[:_TRIED] if depths[best] > _PROMISING]
    all_scores = whiten_scores(slice(None if promising else 0))
    for best in promising:
        if found := _refine_cut(proposals[best], whitened, all_scores):
            refined, place = found
            covector = inverse_root @ refined
            direction = np.zeros(points.shape[1])
            direction[columns] = covector / sd
            return direction, whitened @ refined > place
    return None


def _pick_rows(radii: Array) -> Array:
    """Return rows from all over the run, and the outermost."""
    if len(radii) <= _USUAL_DRAWS:
        return np.arange(len(radii))
    # A fixed stride could meet the period of an ensemble's walkers.
    usual = (np.arange(_USUAL_DRAWS) * GOLDEN_STEP % 1 * len(radii)).astype(np.intp)
    return np.union1d(usual, np.argpartition(radii, -_OUTERMOST)[-_OUTERMOST:])


def _propose_directions(points: Array, scores: Array, root: Array, chain: Array) -> Array:
    """Return directions, one a row, for whitened draws and scores.

    Between modes the draws spread far while the scores stay large, which no normal allows.
    """

    def find_leading(values: Array) -> Array:
        return np.linalg.eigh(values.T @ values)[1][:, -_PROPOSALS:].T

    radii = np.einsum("ij,ij->i", points, points)
    stretches = chain + np.arange(len(points)) * _STRETCHES // len(points)
    outermost = points[np.argsort(-radii)[: _PROPOSALS * _SMALLEST_MODE : _SMALLEST_MODE]]
    # Within the directions between modes, each one's draws point away from all the others.
    between = find_leading(scores)
    centers = points[space_evenly(len(points), 2 * _PROPOSALS, 0.5)] @ between.T @ between
    return np.vstack(
        [
            between,
            find_leading(root),
            root[:_PROPOSALS],
            find_leading(average_by_label(points, equal_weights(len(points)), stretches)[0]),
            outermost,
            centers,
            radii @ points,  # the skew
        ]
    )


def _find_valleys(positions: Array) -> tuple[Array, Array]:
    """Return how clear each row's deepest valley is, in standard errors, and where it lies.

    The density is read off the length of a window that holds a fixed number of draws.
    """
    ordered = np.sort(positions)
    each = np.arange(len(positions))
    depths, places = np.zeros((2, len(positions)))
    wide = min(ordered.shape[1], _USUAL_DRAWS) // _WIDE_WINDOWS
    for window in {_NARROW_WINDOW, max(wide, _NARROW_WINDOW)}:
        step = max(window // 3, 1)
        marks = ordered[:, ::step]
        lengths = marks[:, 3:] - marks[:, :-3]
        before = np.minimum.accumulate(lengths, axis=1)
        after = np.minimum.accumulate(lengths[:, ::-1], axis=1)[:, ::-1]
        ratios = safe_divide(lengths, np.maximum(before, after))
        start = ratios.argmax(axis=1)
        depth = np.sqrt(3 * step) * np.log(np.maximum(ratios[each, start], 1))
        # The cut goes through the widest gap within the window.
        inside = ordered[each[:, None], start[:, None] * step + np.arange(3 * step + 1)]
        widest = np.diff(inside).argmax(axis=1)
        place = (inside[each, widest] + inside[each, widest + 1]) / 2
        places = np.where(depth > depths, place, places)
        depths = np.maximum(depths, depth)
    return depths, places


def _refine_cut(direction: Array, points: Array, scores: Array) -> tuple[Array, float] | None:
    """Turn toward the direction that best separates the two sides; return it and the cut."""
    best = None
    deepest = _DEEP
    for _ in range(_REFINEMENTS):
        positions = points @ direction
        (depth,), (place,) = _find_valleys(positions[None])
        beyond = positions > place
        if depth < _PROMISING or min(beyond.sum(), (~beyond).sum()) < _SMALLEST_MODE:
            break
        is_settled = not _is_on_a_slope(scores[beyond]) and not _is_on_a_slope(scores[~beyond])
        if not is_settled or _is_one_hill(points, scores, beyond):
            break
        sides = ((~beyond, 1), (beyond, -1))
        # Beside an empty valley it is enough that the density does not clearly rise into it.
        most = _STANDARD_ERRORS if depth > _EMPTY else -_STANDARD_ERRORS
        if depth > deepest and all(
            _measure_slope(points, scores, on_side, sign * direction) < most
            for on_side, sign in sides
        ):
            best = (direction, float(place))
            deepest = depth
        elif best is not None:
            break
        # Fisher's discriminant, as the points are whitened
        direction = points[beyond].mean(axis=0) - points[~beyond].mean(axis=0)
    return best


def _is_one_hill(points: Array, scores: Array, beyond: Array) -> bool:
    """Whether the sides are pulled together as one normal's would be, like chains that mix slowly.

    Around separate modes, the scores cancel on each side.
    """
    slopes = scores @ (points[beyond].mean(axis=0) - points[~beyond].mean(axis=0))
    pull = slopes[~beyond].mean() - slopes[beyond].mean()
    return bool(pull > _MOST_PULL * (slopes.var() - pull**2 * beyond.var()))


def _is_on_a_slope(scores: Array) -> bool:
    """Whether the mean score is over an sd from 0 in a typical direction, as during burn-in."""
    if len(scores) < 2 * scores.shape[1]:  # too few to tell
        return False
    mean = scores.mean(axis=0)
    return bool(mean @ np.linalg.lstsq(np.atleast_2d(np.cov(scores.T)), mean)[0] > len(mean))


def _measure_slope(points: Array, scores: Array, on_side: Array, direction: Array) -> float:
    """Return the slope along `direction`, in standard errors, at the draws farthest that way.

    The slope of the positions' own density is the mean of s . v for any v with direction . v = 1.
    The v is taken that has the least noise: along others, correlations would bury the slope.
    """
    # A side may hold several modes, and the nearest may be small.
    order = np.flatnonzero(on_side)[np.argsort(-(points[on_side] @ direction))]
    near = scores[order[:ROUGH_DRAWS]]
    squares = near.T @ near + len(direction) / len(scores) * scores.T @ scores
    slopes = near @ np.linalg.lstsq(squares, direction)[0]
    fronts = (slopes[: len(slopes) // parts] for parts in (2, 4, 8, 16) if len(slopes) >= 5 * parts)
    return min(
        float(safe_divide(front.mean() * np.sqrt(len(front)), front.std())) for front in fronts
    )


@dataclass(frozen=True)
class Mode:
    """The part p r of the density, where r falls smoothly from 1 to 0 toward other modes.

    A smooth border, unlike a cut, keeps Stein's identities true within each mode.
    """

    rows: Array | slice
    membership: Array
    """r at each of the rows."""
    scores: Array
    """The gradient of log(p r) at each of the rows."""


def split_between_modes(points: Array, scores: Array, cores: Cores | None) -> list[Mode]:
    """Take for r the fraction of each core's normal in their sum. No cores give one mode."""
    if cores is None:
        return [Mode(rows=slice(None), membership=np.ones(len(points)), scores=scores)]
    values = points @ cores.directions
    roots = np.array(cores.roots)
    whitened = (values - np.array(cores.centers)[:, None]) @ roots
    log_densities = np.linalg.slogdet(roots)[1][:, None] - np.square(whitened).sum(axis=-1) / 2
    memberships = softmax(log_densities, axis=0)
    slopes = -whitened @ roots.mT
    mean_slope = np.einsum("kn,knj->nj", memberships, slopes)
    modes = []
    for core in np.argsort(np.argmax(memberships > 0.5, axis=1)):  # in order of first visit
        if len(rows := np.flatnonzero(memberships[core] > _LEAST_MEMBERSHIP)):
            border = (slopes[core, rows] - mean_slope[rows]) @ cores.directions.T
            membership = memberships[core, rows]
            modes.append(Mode(rows=rows, membership=membership, scores=scores[rows] + border))
    return modes
