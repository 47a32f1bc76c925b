"""Rank normalisation of many columns at once, as in Vehtari et al. (2021)."""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from pymc_stein.core.types import Array

_BLOM = 3 / 8  # the offset that makes normal scores nearly unbiased


def normal_scores(values: Array) -> Array:
    """Replace each row's values by the normal quantiles of their ranks. Ties share their mean."""
    count = values.shape[1]
    scores = np.empty(values.shape)
    table = _score_of_twice_the_rank(count)
    for row, row_scores in zip(values, scores, strict=True):
        order = row.argsort()
        ends = np.flatnonzero(np.diff(row[order], prepend=np.nan, append=np.nan))
        row_scores[order] = table[ends[:-1] + ends[1:] - 1].repeat(np.diff(ends))
    return scores


@lru_cache(maxsize=1)
def _score_of_twice_the_rank(count: int) -> Array:
    return ndtri((np.arange(2 * count - 1) / 2 + 1 - _BLOM) / (count + 1 - 2 * _BLOM))
