"""Find the few coordinates that a function depends on, by forward selection.

A *term* is a coordinate, or the product of two. Terms enter a least-squares fit one at a time, for
as long as they explain more than the best of so many would by chance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_stein.core.types import Array

_MOST_TERMS = 30
_DRAWS_A_TERM = 3  # with fewer, the fit would follow noise
_MOST_PAIRED = 256  # coordinates whose products are looked at, beside those that have entered
_MOST_PRODUCTS = 50  # that are then searched
_PATIENCE = 4  # in log likelihood; two correlated terms may gain only together
_ROUNDING = 1e-10  # of a sum of squares; what is left below this is no signal


@dataclass(frozen=True, kw_only=True)
class Relevance:
    """Some coordinates, in the order in which they entered."""

    columns: Array
    explained: Array
    """The sum of squares that each one's terms explain."""
    residuals: Array
    log_likelihood: float
    """How much the terms raise it, less the price of the search."""


def relevant_coordinates(points: Array, targets: Array) -> Relevance:
    """Search lines and squares, and then again with the products that may explain the rest."""
    columns = np.arange(points.shape[1])
    padded = np.vstack([points.T, np.ones(len(points))])  # a line is a product with the last row
    terms = np.column_stack([np.tile(columns, 2), np.append(np.full_like(columns, -1), columns)])
    first = _forward_selection(padded, terms, targets)
    paired = np.union1d(columns[:_MOST_PAIRED], first.columns)
    sums = np.triu((padded[paired] * first.residuals) @ padded[paired].T, 1)
    count = min(_MOST_PRODUCTS, sums.size - 1)
    largest = np.argpartition(-abs(sums), count, axis=None)[:count]
    products = paired[np.column_stack(np.unravel_index(largest, sums.shape))]
    second = _forward_selection(padded, np.vstack([terms, products]), targets)
    return max(first, second, key=lambda found: found.log_likelihood)


def _forward_selection(factors: Array, terms: Array, targets: Array) -> Relevance:
    count = len(targets)
    candidates = factors[terms[:, 0]] * factors[terms[:, 1]]
    candidates -= candidates.mean(axis=1, keepdims=True)
    lengths = np.vecdot(candidates, candidates)  # squared, of what the chosen terms do not span
    least_lengths = _ROUNDING * lengths
    is_plain = (terms[:, 1] < 0) | (terms[:, 0] == terms[:, 1])
    prices = 1 + np.log(np.where(is_plain, len(factors), len(factors) ** 2 / 2))
    centred = targets - targets.mean()
    residuals = centred
    total = residuals @ residuals

    basis = np.zeros((0, count))
    chosen: list[int] = []
    explained: list[float] = []
    scores = [0.0]
    for step in range(min(_MOST_TERMS, count // _DRAWS_A_TERM)):
        unexplained = residuals @ residuals
        if unexplained <= _ROUNDING * total or scores[-1] < max(scores) - _PATIENCE:
            break
        gains = (candidates @ residuals) ** 2 / np.where(lengths > least_lengths, lengths, np.inf)
        fractions_left = np.maximum(1 - gains / unexplained, _ROUNDING)
        rises = -(count - step - 1) / 2 * np.log(fractions_left) - prices
        best = int(rises.argmax())
        if gains[best] == 0:
            break
        direction = candidates[best] - (basis @ candidates[best]) @ basis
        direction /= np.linalg.norm(direction)
        basis = np.vstack([basis, direction])
        residuals = residuals - direction * (direction @ residuals)
        lengths -= (candidates @ direction) ** 2
        chosen.append(best)
        explained.append(gains[best])
        scores.append(scores[-1] + rises[best])

    size = int(np.argmax(scores))
    by_column: dict[int, float] = {}
    for term, gain in zip(terms[chosen[:size]], explained, strict=False):
        for column in term[term >= 0]:
            by_column[column] = by_column.get(column, 0) + gain
    return Relevance(
        columns=np.array(list(by_column), int),
        explained=np.array(list(by_column.values())),
        residuals=centred - (basis[:size] @ centred) @ basis[:size],
        log_likelihood=scores[size],
    )
