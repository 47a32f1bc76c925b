"""Find the modes that chains stay in, and split the density between them."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from pymc_stein.core.moments import divided
from pymc_stein.core.sample import chain_slices, evenly_spaced
from pymc_stein.core.types import Array

_PIECES, _SHORTEST_PIECE, _PIECE_DRAWS = 64, 40, 128
_LEAST_MEMBERSHIP = 1e-3


@dataclass(frozen=True)
class _Piece:
    """A stretch of one chain."""

    rows: Array
    center: Array
    spread: Array

    @classmethod
    def of(cls, points: Array, rows: Array) -> "_Piece":
        lower, center, upper = np.sort(points[rows].T).T[evenly_spaced(len(rows), 3, 0.5)]
        return cls(rows, center, (upper - lower) / 1.935)  # a normal's sd, from its sextiles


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


def find_modes(points: Array, scores: Array, chain: Array) -> list[Mode]:
    """Split the density if stretches of chains lie in separate modes; else return one mode."""
    cores = _mode_cores(points, scores, chain)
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


def _mode_cores(points: Array, scores: Array, chain: Array) -> list[_Piece]:
    pieces, chains = [], chain_slices(chain)
    for rows in chains:
        count = min(max(4, _PIECES // len(chains)), (rows.stop - rows.start) // _SHORTEST_PIECE)
        for part in np.array_split(np.arange(rows.start, rows.stop), count) if count else ():
            pieces.append(_Piece.of(points, part[evenly_spaced(len(part), _PIECE_DRAWS)]))
    pieces = [piece for piece in pieces if _surrounds_a_mode(piece, scores)]

    # Tight pieces found the groups: a wide one may straddle two modes.
    pieces.sort(key=lambda piece: np.log(piece.spread[piece.spread > 0]).mean())
    groups: list[list[_Piece]] = []
    for piece in pieces:
        homes = [group for group in groups if not _separated(piece, group[0], points, scores)]
        if not homes:
            groups.append([piece])
        elif len(homes) == 1:
            homes[0].append(piece)
    if len(groups) < 2:
        return []
    return [_Piece.of(points, np.concatenate([piece.rows for piece in group])) for group in groups]


def _surrounds_a_mode(piece: _Piece, scores: Array) -> bool:
    """Around a mode the scores cancel; on a slope, or in a stuck chain, they do not."""
    own = scores[piece.rows]
    return bool(piece.spread.any() and np.mean(divided(own.mean(0), own.std(0)) ** 2) < 1)


def _separated(a: _Piece, b: _Piece, points: Array, scores: Array) -> bool:
    """Whether a gap lies between the pieces, and the density falls into it from both sides."""
    step = b.center - a.center
    axis = divided(step, a.spread**2 + b.spread**2)
    ahead, behind = points[a.rows] @ axis, points[b.rows] @ axis
    if np.sort(ahead)[-1 - len(ahead) // 20] >= np.sort(behind)[len(behind) // 20]:
        return False
    for piece, position, sign in ((a, ahead, 1), (b, -behind, -1)):
        front = piece.rows[np.argsort(position)[len(position) // 2 :]]
        slopes = sign * scores[front] @ step
        if slopes.mean() + 2 * slopes.std() / np.sqrt(len(slopes)) >= 0:
            return False
    return True
