"""Check the gradient against the log density, before the draws are bent toward it.

NUTS is exact even if a custom operation's gradient has a slip in it, or a lookup table has none.
Along a segment, the integral of the score must be the change in log p. A long segment spans a
table's entries. A short one shows a slip, which kinks and curvature would hide on the long one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.types import Array

Evaluate = Callable[[Array], tuple[Array, Array]]
"""Gives the log density and the score at each of some points."""

_SEGMENTS = 32
_LONG = 0.05  # in sd
_SHORT = 0.0005
# The error that is let pass, for each sd of a segment. A slip of 2% in a score moves its sd by 1%.
_LONG_TOLERANCE = 0.02
_SHORT_TOLERANCE = 0.006
_WORST_QUARTER = 0.75  # so that a gradient which is wrong in only part of the posterior shows
_MARGIN = 2  # at a kink, Simpson's error is at most its gap to the trapezoid rule's result
_ROUNDING_ULPS = 100  # what summing a log density can lose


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


def gradient_error(
    sample: Sample, evaluate: Evaluate, precision: float, moving: Array | bool = True
) -> float:
    """Return how far the score is from the slope of log p, over what can be put down to the test.

    Only the `moving` coordinates are tested.
    """
    starts, heads, tails = np.random.default_rng(0).integers(len(sample), size=(3, _SEGMENTS))
    directions = moving * (sample.continuous[heads] - sample.continuous[tails]) / np.sqrt(2)
    with np.errstate(all="ignore"):
        long = _along(sample, starts, _LONG * directions, evaluate, precision)
        short = _along(sample, starts, _SHORT * directions, evaluate, precision)
        return max(_error_of_long(long), _error_of_short(short, long))


def _along(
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


def _error_of_long(long: _Segments) -> float:
    if not (usable := np.isfinite(long.errors + long.bends)).any():
        return 0.0
    parts = [long.errors[usable], long.bends[usable], long.rounding[usable]]
    error, bend, rounding = np.quantile(parts, _WORST_QUARTER, axis=1)
    return float(error / (bend + rounding + _LONG_TOLERANCE * _LONG))


def _error_of_short(short: _Segments, long: _Segments) -> float:
    """A noisy or stepped log density fails here too, but unevenly, or far less on the long one."""
    explained = short.bends + short.rounding + 4 * short.unevenness
    ratios = short.errors / (explained + _SHORT_TOLERANCE * _SHORT)
    is_refuted = (long.errors + long.bends) / _LONG < short.errors / _SHORT / 4
    ratios[is_refuted | ~np.isfinite(ratios)] = 0
    return float(np.quantile(ratios, _WORST_QUARTER))
