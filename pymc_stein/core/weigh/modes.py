"""Find the modes that chains stay in, and split the density between them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_stein.core.moments import divided, group_means, uniform
from pymc_stein.core.rows import chain_edges, evenly_spaced
from pymc_stein.core.sample import Sample
from pymc_stein.core.types import Array

_PIECES, _PIECES_A_CHAIN = 64, 4  # short enough to catch a chain that crosses now and then
_SHORTEST_PIECE, _PIECE_DRAWS = 40, 128  # needed, and enough, to place a piece and test its slope
_FEWEST_DRAWS = 40  # in all; four pieces of ten can still show two distant modes
_SEXTILE_RANGE = 1.935  # of a standard normal
_STRAYS = 20  # one in this many of a piece's draws may lie across the gap
_LEAST_MEMBERSHIP = 1e-3  # below this a draw adds nothing to a mode


@dataclass(frozen=True)
class Piece:
    """A stretch of one chain, or a few short chains that lie close together."""

    rows: Array
    center: Array
    spread: Array

    @classmethod
    def of(cls, points: Array, rows: Array) -> "Piece":
        lower, center, upper = np.sort(points[rows].T).T[evenly_spaced(len(rows), 3, 0.5)]
        return cls(rows, center, (upper - lower) / _SEXTILE_RANGE)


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


def split_between_modes(points: Array, scores: Array, cores: list[Piece]) -> list[Mode]:
    """Split the density between the cores of separate modes; without any, return one mode."""
    if len(cores) < 2:
        return [Mode(slice(None), np.ones(len(points)), scores)]

    # r is the share of each core's normal, with independent coordinates, in their sum.
    usable = np.all([core.spread > 0 for core in cores], axis=0)
    centers = np.array([core.center for core in cores])
    precisions = divided(usable, np.array([core.spread for core in cores]) ** 2)
    costs = [
        np.square(points - c) @ p - np.log(p[usable]).sum()
        for c, p in zip(centers, precisions, strict=True)
    ]
    memberships = softmax(-np.array(costs) / 2, axis=0)
    modes = []
    for own in np.argsort(np.argmax(memberships > 0.5, axis=1)):  # in order of first visit
        rows = np.flatnonzero(memberships[own] > _LEAST_MEMBERSHIP)
        slopes = scores[rows]
        for other, (center, precision) in enumerate(zip(centers, precisions, strict=True)):
            slopes += (
                (memberships[other, rows, None] - (other == own))
                * (points[rows] - center)
                * precision
            )
        if len(rows):
            modes.append(Mode(rows, memberships[own, rows], slopes))
    return modes


def find_mode_cores(sample: Sample, skipped: list[str]) -> list[Piece]:
    """Return draws from each mode, if stretches of chains lie in separate ones."""
    assert sample.scores is not None
    points, scores, edges = sample.continuous, sample.scores, chain_edges(sample.chain)
    if len(sample) < _FEWEST_DRAWS or len(edges) > len(sample):
        skipped.append("separate modes")
        return []
    parts = _stretches(edges) + _pooled_chains(points, edges)
    pieces = [Piece.of(points, part[evenly_spaced(len(part), _PIECE_DRAWS)]) for part in parts]
    pieces = [piece for piece in pieces if _surrounds_a_mode(piece, scores)]

    # Tight pieces found the groups: a wide one may straddle two modes.
    pieces.sort(key=lambda piece: np.log(piece.spread[piece.spread > 0]).mean())
    groups: list[list[Piece]] = []
    for piece in pieces:
        homes = [group for group in groups if not _separated(piece, group[0], points, scores)]
        if not homes:
            groups.append([piece])
        elif len(homes) == 1:
            homes[0].append(piece)
    if len(groups) < 2:
        return []
    return [Piece.of(points, np.concatenate([piece.rows for piece in group])) for group in groups]


def _stretches(edges: Array) -> list[Array]:
    """Cut up the chains that are long enough, unless there are too many to look at each."""
    chains = len(edges) - 1
    most = max(_PIECES_A_CHAIN, _PIECES // chains) if chains <= _PIECES else 0
    counts = np.minimum(np.diff(edges) // _SHORTEST_PIECE, most)
    return [
        part
        for chain in np.flatnonzero(counts)
        for part in np.array_split(np.arange(edges[chain], edges[chain + 1]), counts[chain])
    ]


def _pooled_chains(points: Array, edges: Array) -> list[Array]:
    """Stand in for the other chains by some, each with its nearest neighbours if it is short.

    Half are evenly spaced. Each of the rest is the farthest from all before, to find rare modes.
    """
    lengths = np.diff(edges)
    left = np.flatnonzero((lengths < _SHORTEST_PIECE) | (len(lengths) > _PIECES))
    if not len(left):
        return []
    chain = np.repeat(np.arange(len(lengths)), lengths)
    means, _ = group_means(points, uniform(len(points)), chain)
    means = divided(means - means.mean(axis=0), means.std(axis=0))
    needed = min(_SHORTEST_PIECE, len(points) // 4)
    spaced = left[evenly_spaced(len(left), _PIECES // 2)]
    remoteness, parts = np.full(len(left), np.inf), []
    for turn in range(min(_PIECES, len(left))):
        seed = spaced[turn] if turn < len(spaced) else left[remoteness.argmax()]
        distances = np.square(means - means[seed]).sum(axis=1)
        remoteness = np.minimum(remoteness, distances[left])
        nearest = np.argsort(distances)
        pooled = nearest[: 1 + np.searchsorted(np.cumsum(lengths[nearest]), needed)]
        parts.append(np.concatenate([np.arange(edges[c], edges[c + 1]) for c in pooled]))
    return parts


def _surrounds_a_mode(piece: Piece, scores: Array) -> bool:
    """Around a mode the scores cancel; on a slope, or in a stuck chain, they do not."""
    own = scores[piece.rows]
    return bool(piece.spread.any() and np.mean(divided(own.mean(0), own.std(0)) ** 2) < 1)


def _separated(a: Piece, b: Piece, points: Array, scores: Array) -> bool:
    """Whether a gap lies between the pieces, and the density falls into it from both sides."""
    step = b.center - a.center
    axis = divided(step, a.spread**2 + b.spread**2)
    ahead, behind = points[a.rows] @ axis, points[b.rows] @ axis
    if np.sort(ahead)[-1 - len(ahead) // _STRAYS] >= np.sort(behind)[len(behind) // _STRAYS]:
        return False
    for piece, position, sign in ((a, ahead, 1), (b, -behind, -1)):
        front = piece.rows[np.argsort(position)[len(position) // 2 :]]
        slopes = sign * scores[front] @ step
        if slopes.mean() + 2 * slopes.std() / np.sqrt(len(slopes)) >= 0:
            return False
    return True
