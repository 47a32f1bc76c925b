"""Choose and fit the regression of one scalar: its scale, its bounds and its kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from pymc_stein.draws.geometry import Whitening
from pymc_stein.emulation.ridge import (
    Ridge,
    RidgeFit,
    cubic,
    linear,
    matern,
    quadratic,
    select_coordinates,
)
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import find_first_copies, resample_evenly
from pymc_stein.numerics.statistics import equal_weights, safe_divide, varies, weighted_moments

_TIE = 1e-12  # relative; a cap that was computed as a difference is off by its rounding
_LEAST_ATOM = 0.05  # of the draws; fewer share a value by chance, if the values are rounded
_EXPONENT_STEP = 100  # values within half as many doublings of 1 can be cubed as they are

GOOD_FIT = 0.95
"""The held-out R² below which predicted tails are no better than the values' own."""

FEWEST_DRAWS = 5
"""With fewer, holding one out leaves nothing to judge a fit by."""

NEIGHBOURS = 20
"""The kept draws whose residuals a prediction may borrow. Fewer would bias the tails."""

_MOST_FITTED = 512  # draws; the time grows as their cube, and the first are a good subset
_MOST_WHITENED = 256  # coordinates; a few hundred draws cannot learn a slope in more
_NEARLY_EXACT = 1e-4  # of the variance; a fit that leaves less may be followed further out
_REACH = 100  # times the targets' range, beyond it

_SKEWED = 0.5  # what is more skewed than this is tried as a logarithm
_FARTHEST = 1e3  # in sd; keeps the kernels finite at draws that were dropped


@dataclass(frozen=True, kw_only=True)
class Scale:
    """A rising function of the values between `low` and `high`."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    low: float = -np.inf
    high: float = np.inf


AS_GIVEN = Scale(forward=np.asarray, backward=np.asarray)
_SCALES = [
    AS_GIVEN,
    Scale(forward=np.log, backward=np.exp, low=0),
    Scale(forward=lambda x: -np.log(-x), backward=lambda x: -np.exp(-x), high=0),
    Scale(forward=logit, backward=expit, low=0, high=1),
]


def find_scales(values: Array) -> list[Scale]:
    """Return the scales on which all the values are finite, the narrowest last."""
    return [scale for scale in _SCALES if scale.low < values.min() and values.max() < scale.high]


def shift_logarithm(values: Array) -> Scale:
    """Return a logarithm that starts half the values' range below them."""
    low = values.min() - np.ptp(values) / 2
    return Scale(forward=lambda x: np.log(x - low), backward=lambda x: np.exp(x) + low, low=low)


def find_unit(values: Array) -> float:
    """Return a power of two to divide by, so that powers of the values are within float64."""
    exponent = np.frexp(abs(values[np.isfinite(values)]).max(initial=0))[1]
    return 2.0 ** max(_EXPONENT_STEP * round(exponent / _EXPONENT_STEP), -1000)


def replace_infinite(values: Array) -> Array:
    """Put a finite number beyond all the others in place of infinity."""
    finite = values[np.isfinite(values)]
    spread = np.ptp(finite) or abs(finite[0]) or 1
    return np.clip(values, finite.min() - spread, finite.max() + spread)


@dataclass(frozen=True, kw_only=True)
class Support:
    """What the ties among a scalar's values show."""

    floor: float
    cap: float
    atoms: Array
    """The values that have a mass of their own, the bounds among them."""
    is_whole: bool

    @classmethod
    def infer(cls, values: Array, draws: Array) -> "Support":
        """Count a tie only between different `draws`."""
        least = values.min()
        greatest = values.max()
        is_whole = bool((values == np.round(values)).all())

        def is_bound(end: float) -> bool:
            is_tied = np.ptp(draws[abs(values - end) <= _TIE * abs(end)]) > 0
            return bool(is_tied or (is_whole and end == 0))  # a count

        floor = least if is_bound(least) else -np.inf
        cap = greatest if is_bound(greatest) else np.inf
        one_a_draw = values[np.unique(draws, return_index=True)[1]]
        levels, counts = np.unique(one_a_draw, return_counts=True)
        is_atom = (counts > max(_LEAST_ATOM * len(one_a_draw), 1)) & (not is_whole)
        atoms = np.union1d(levels[is_atom], [floor, cap])
        return cls(floor=floor, cap=cap, atoms=atoms[np.isfinite(atoms)], is_whole=is_whole)

    def find_sides(self, values: Array) -> Array:
        """Return -1 at or under the floor, 1 at or over the cap, and 0 between them."""
        is_low = values <= self.floor * (1 + _TIE * np.sign(self.floor))
        is_high = values >= self.cap * (1 - _TIE * np.sign(self.cap))
        return is_high.astype(int) - is_low

    def confine(self, values: Array) -> Array:
        """Clip to the bounds, and round if the values are whole."""
        return np.clip(np.round(values) if self.is_whole else values, self.floor, self.cap)


@dataclass(frozen=True, kw_only=True)
class Run:
    """Draws, chain after chain and in time order within a chain."""

    coordinates: Array
    """The parameters, standardised."""
    chain: Array
    weights: Array
    """They sum to 1."""
    chains_are_mended: bool = False
    """Whether the weights put right any difference between the chains."""


@dataclass(frozen=True, kw_only=True)
class Regression:
    """A fit on one scale, to the means of some of the draws."""

    scale: Scale
    fit: RidgeFit
    held_out: Array
    """For every draw that has a value, fitted or not."""


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """One scalar's regression. Predictions and residuals are on its scale, and know no bound."""

    values: Array
    draws: Array
    """Which draw each value is of, numbered from 0."""
    support: Support
    regression: Regression

    @property
    def scale(self) -> Scale:
        """The scale of the regression."""
        return self.regression.scale

    @cached_property
    def predictions(self) -> Array:
        """The prediction at every draw of the run."""
        return self.regression.fit.predict()

    @cached_property
    def held_out(self) -> Array:
        """The held-out prediction of each value."""
        return self.regression.held_out[self.draws]

    @cached_property
    def targets(self) -> Array:
        """The values on the scale. One at a bound may stand for anything beyond it."""
        sides = self.support.find_sides(self.values)
        targets = self.scale.forward(self.values)
        is_beyond = sides * (self.held_out - targets) > 0
        return np.where(is_beyond, self.held_out, targets)

    @cached_property
    def residuals(self) -> Array:
        """What the held-out predictions miss."""
        return self.targets - self.held_out

    @cached_property
    def errors(self) -> Array:
        """What the held-out predictions miss, in the values' own units."""
        return self.values - self.support.confine(self.unscale(self.held_out))

    @cached_property
    def r_squared(self) -> float:
        """The held-out R², on the regression's scale or the values' own, whichever is less."""
        unexplained = float(safe_divide(np.mean(self.errors**2), self.values.var()))
        return 1 - max(unexplained, self._unexplained_on_scale)

    @cached_property
    def _unexplained_on_scale(self) -> float:
        return float(safe_divide(np.mean(self.residuals**2), self.targets.var()))

    def unscale(self, targets: Array) -> Array:
        """Undo the scale, but not far beyond the values: a logarithm's error grows quickly."""
        trust = _NEARLY_EXACT / max(self._unexplained_on_scale, _NEARLY_EXACT / _REACH)
        reach = max(trust, 1) * np.ptp(self.targets)
        within_reach = np.clip(targets, self.targets.min() - reach, self.targets.max() + reach)
        with np.errstate(over="ignore"):
            return self.scale.backward(within_reach)

    def impute(self, predictions: Array, replicates: int = 1) -> Array:
        """Return rows of values such as the function might have, where these are predicted."""
        turns = np.add.outer(np.arange(replicates), np.arange(len(predictions)))
        return self._add_residuals(predictions, self._pick_donors(predictions, 1), turns)

    def impute_again(self, times: int) -> Array:
        """Return rows of values such as the function might have had in place of those given."""
        donors = self._pick_donors(self.regression.held_out, times)
        turns = np.argsort(np.argsort(self.draws, kind="stable"))
        return self._add_residuals(self.held_out, donors[:, self.draws], turns)

    def _pick_donors(self, predictions: Array, times: int) -> Array:
        """Pick kept draws at random, among those whose predictions are nearest."""
        held_out = self.regression.held_out
        order = np.argsort(held_out)
        count = min(NEIGHBOURS, len(order))
        nearest = np.searchsorted(held_out[order], predictions)
        first = np.clip(nearest - count // 2, 0, len(order) - count)
        offsets = np.random.default_rng(0).integers(count, size=(times, len(predictions)))
        return order[first + offsets]

    def _add_residuals(self, predictions: Array, donors: Array, turns: Array) -> Array:
        """A donor's rows lend their residuals in turn, so that what they share stays shared."""
        by_draw = self.residuals[np.argsort(self.draws, kind="stable")]
        counts = np.bincount(self.draws)
        starts = np.cumsum(counts) - counts
        residuals = by_draw[starts[donors] + turns % counts[donors]]
        return self.support.confine(self.unscale(predictions + residuals))


class Emulator:
    """What the regressions of all scalars share, for values at some `rows` of a run."""

    def __init__(self, run: Run, rows: Array) -> None:
        self._rows = rows
        self._first_copies = find_first_copies(run.coordinates[rows])
        self._coordinates = run.coordinates
        leading = run.coordinates[:, :_MOST_WHITENED]
        whitening = Whitening.fit(leading, run.weights)
        self._views = [
            run.coordinates / np.sqrt(run.coordinates.shape[1]),
            whitening.apply(leading) / np.sqrt(max(whitening.dimension, 1)),
        ]
        self._usual_rows = rows[np.unique(self._first_copies)][:_MOST_FITTED]
        self._usual_ridges = self._build_ridges(self._usual_rows)

    def count_draws(self, values: Array) -> int:
        """Return how many different draws have a value that is not NaN."""
        return len(np.unique(self._first_copies[~np.isnan(values)]))

    def fit(self, values: Array) -> Emulation:
        """Regress the values that are not NaN, in the way that predicts them best."""
        is_known = ~np.isnan(values)
        values = values[is_known]
        firsts, draws = np.unique(self._first_copies[is_known], return_inverse=True)
        support = Support.infer(values, draws)
        choices = [np.ones(len(firsts), bool)]
        is_inside = np.bincount(draws, abs(support.find_sides(values))) == 0
        if FEWEST_DRAWS <= is_inside.sum() < len(firsts) and varies(values[is_inside[draws]]):
            choices.append(is_inside)  # the function may go on smoothly behind its bound
        emulations = [
            Emulation(values=values, draws=draws, support=support, regression=regression)
            for is_fitted in choices
            for regression in self._regress(values, draws, self._rows[firsts], is_fitted)
        ]
        with np.errstate(over="ignore"):
            return min(emulations, key=lambda emulation: np.sum(emulation.errors**2))

    def _regress(
        self, values: Array, draws: Array, rows: Array, is_fitted: Array
    ) -> list[Regression]:
        """Fit the draws' means on each scale. `rows` and `is_fitted` have an entry a draw."""
        fitted = np.flatnonzero(is_fitted)[:_MOST_FITTED]
        others = np.setdiff1d(np.arange(len(rows)), fitted, assume_unique=True)
        scales = find_scales(values)
        if len(scales) == 1 and _measure_skewness(values[:, None])[0] > _SKEWED:
            scales.append(shift_logarithm(values))
        targets = {
            scale: (np.bincount(draws, scale.forward(values)) / np.bincount(draws))[fitted]
            for scale in scales
        }
        is_usual = np.array_equal(rows[fitted], self._usual_rows)
        ridges = self._usual_ridges if is_usual else self._build_ridges(rows[fitted])
        most_symmetric = min(targets.values(), key=_measure_asymmetry)
        ridges = ridges + self._build_relevant_ridges(rows[fitted], most_symmetric)
        regressions = []
        for scale in targets:
            fits = [ridge.fit(targets[scale]) for ridge in ridges]
            fit = max(fits, key=lambda fit: fit.log_likelihood)
            held_out = np.empty(len(rows))
            held_out[fitted] = fit.held_out
            held_out[others] = fit.predict(rows[others])
            regressions.append(Regression(scale=scale, fit=fit, held_out=held_out))
        return regressions

    def _build_ridges(self, rows: Array) -> list[Ridge]:
        kernels = (linear, quadratic, cubic, matern)
        return [Ridge(kernel, view, rows) for view in self._views for kernel in kernels]

    def _build_relevant_ridges(self, rows: Array, targets: Array) -> list[Ridge]:
        relevance = select_coordinates(self._coordinates[rows], targets)
        count = len(relevance.columns)
        if count == 0:
            return []
        # Softened, as a coordinate that explains little may still bend the function.
        shares = np.sqrt(relevance.explained)
        view = self._coordinates[:, relevance.columns] * np.sqrt(shares / shares.sum())
        price = count * (1 + np.log(self._coordinates.shape[1] / count))  # the log of the choices
        return [Ridge(kernel, view, rows, price) for kernel in (cubic, matern)]


def _measure_asymmetry(targets: Array) -> float:
    return abs(np.mean(safe_divide(targets - targets.mean(), targets.std()) ** 3))


def standardize(points: Array, kept: Array) -> Array:
    """Put skewed positive columns on a log scale, and standardise as the `kept` rows lie."""
    coordinates = np.array(points, float)
    positive = np.flatnonzero(points.min(axis=0) > 0)
    given = points[np.ix_(kept, positive)]
    skews = _measure_skewness(given)
    for column in positive[(skews > _SKEWED) & (abs(_measure_skewness(np.log(given))) < skews)]:
        coordinates[:, column] = np.log(points[:, column])
    mean, sd = weighted_moments(coordinates[kept], equal_weights(len(kept)))
    coordinates -= mean
    coordinates *= safe_divide(1, sd)
    return np.clip(coordinates, -_FARTHEST, _FARTHEST, out=coordinates)


def _measure_skewness(points: Array) -> Array:
    mean, sd = weighted_moments(points, equal_weights(len(points)))
    return np.mean(safe_divide(points - mean, sd) ** 3, axis=0)


def resample_in_place(weights: Array, is_staying: Array) -> Array:
    """Return a row for each place, so that the places weigh alike. Few rows change place.

    A row with too little weight gives way to a copy of one with much, unless it `is_staying`.
    """
    places = np.arange(len(weights))
    copies = np.bincount(resample_evenly(weights, len(weights)), minlength=len(weights))
    is_free = (copies == 0) & ~is_staying
    spare = np.repeat(places, np.maximum(copies - 1, 0))
    places[is_free] = np.random.default_rng(0).permutation(spare)[: is_free.sum()]
    return places
