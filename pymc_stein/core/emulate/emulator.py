"""Choose and fit the regression of each scalar."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_stein.core.emulate.relevance import relevant_coordinates
from pymc_stein.core.emulate.ridge import Ridge, RidgeFit, cubic, linear, matern, quadratic
from pymc_stein.core.emulate.scales import AS_GIVEN, Scale, are_whole, made_like, scales_for
from pymc_stein.core.emulate.whole_run import Run
from pymc_stein.core.geometry.whitening import Whitening
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.types import Array

GOOD_FIT = 0.95
"""The held-out R² below which predicted tails were no better than the values' own."""

_MOST_FITTED = 512  # draws; the time grows as their cube, and the first are a good subset
_MOST_WHITENED = 256  # coordinates; a few hundred draws cannot learn a slope in more
_NEIGHBOURS = 20  # whose residuals a prediction may borrow
_END = 0.05  # of the values, at each end
_CROWDED = 0.2  # in sd; a normal's end takes up four times as much
_FARTHEST = 1.0  # times the targets' range, beyond it; a logarithm's error grows quickly there


@dataclass(frozen=True, kw_only=True)
class Emulation:
    """One scalar's regression. Predictions and residuals are on its `scale`."""

    values: Array
    scale: Scale
    predictions: Array
    """At every draw of the run."""
    held_out: Array
    """The held-out predictions at the kept draws."""

    @cached_property
    def targets(self) -> Array:
        """The values on the regression's scale."""
        return self.scale.forward(self.values)

    @cached_property
    def r_squared(self) -> float:
        """The held-out R², on the regression's scale or the values' own, whichever is less."""
        on_scale = _r_squared(self.targets, self.held_out)
        return min(on_scale, _r_squared(self.values, self._as_values(self.held_out)))

    def with_residuals(self, predictions: Array, times: int = 1) -> Array:
        """Add to each prediction the residual of a kept draw whose prediction is near it.

        The result has a row for each of so many `times`.
        """
        order = np.argsort(self.held_out)
        residuals = (self.targets - self.held_out)[order]
        count = min(_NEIGHBOURS, len(order))
        nearest = np.searchsorted(self.held_out[order], predictions)
        first = np.clip(nearest - count // 2, 0, len(order) - count)
        offsets = np.random.default_rng(0).integers(count, size=(times, len(predictions)))
        return predictions + residuals[first + offsets]

    def impute(self, predictions: Array, times: int = 1) -> Array:
        """Return rows of values such as the function might have where these are its predictions."""
        return self._as_values(self.with_residuals(predictions, times))

    def _as_values(self, predictions: Array) -> Array:
        with np.errstate(over="ignore"):
            return made_like(self.scale.backward(np.clip(predictions, *self._range)), self.values)

    @cached_property
    def _range(self) -> Array:
        """Values that crowd at an end, more closely than they are predicted, show a bound."""
        ordered = np.sort(self.targets)
        ends = ordered[[0, -1]]
        step = max(int(_END * len(ordered)), 2)
        gaps = abs(ends - ordered[[step, -1 - step]])
        blur = min(np.std(self.targets - self.held_out), _CROWDED * ordered.std())
        is_bound = (gaps < blur) & (not are_whole(self.values))
        return np.where(is_bound, ends, ends + _FARTHEST * (ends - ends[::-1]))


class Emulator:
    """What the regressions of all scalars share. No scalar's result depends on another."""

    def __init__(self, run: Run, rows: Array) -> None:
        self._rows = rows
        self._fitted_rows = rows[:_MOST_FITTED]
        self._coordinates = run.coordinates
        leading = run.coordinates[:, :_MOST_WHITENED]
        whitening = Whitening.full(leading, run.weights)
        views = [
            run.coordinates / np.sqrt(run.coordinates.shape[1]),
            whitening.points(leading) / np.sqrt(max(whitening.dimension, 1)),
        ]
        self._ridges = [
            Ridge(kernel, view, self._fitted_rows)
            for view in views
            for kernel in (linear, quadratic, cubic, matern)
        ]

    def fit(self, values: Array) -> Emulation:
        """Regress values that are not all equal, on the scale that predicts them best."""
        fitted = values[:_MOST_FITTED]
        if np.ptp(fitted) == 0:  # a rare event, which comes only after these
            constant = np.full(len(self._coordinates), fitted[0])
            held_out = constant[self._rows]
            return Emulation(values=values, scale=AS_GIVEN, predictions=constant, held_out=held_out)
        targets = {scale: scale.forward(fitted) for scale in scales_for(values)}
        ridges = self._ridges + self._on_relevant_coordinates(min(targets.values(), key=_asymmetry))
        fits = {scale: _likeliest(ridges, targets[scale]) for scale in targets}

        def misfit(scale: Scale) -> float:
            with np.errstate(over="ignore"):
                return np.sum((scale.backward(fits[scale].held_out) - fitted) ** 2)

        scale = min(fits, key=misfit)
        predictions = fits[scale].predict()
        held_out = predictions[self._rows]
        held_out[: len(fitted)] = fits[scale].held_out
        return Emulation(values=values, scale=scale, predictions=predictions, held_out=held_out)

    def _on_relevant_coordinates(self, targets: Array) -> list[Ridge]:
        relevance = relevant_coordinates(self._coordinates[self._fitted_rows], targets)
        count = len(relevance.columns)
        if count == 0:
            return []
        # Softened, as a coordinate that explains little may still bend the function.
        shares = np.sqrt(relevance.explained)
        view = self._coordinates[:, relevance.columns] * np.sqrt(shares / shares.sum())
        price = count * (1 + np.log(self._coordinates.shape[1] / count))  # the log of the choices
        return [Ridge(kernel, view, self._fitted_rows, price) for kernel in (cubic, matern)]


def _likeliest(ridges: list[Ridge], targets: Array) -> RidgeFit:
    return max((ridge.fit(targets) for ridge in ridges), key=lambda fit: fit.log_likelihood)


def _asymmetry(targets: Array) -> float:
    return abs(np.mean((targets - targets.mean()) ** 3)) / targets.std() ** 3


def _r_squared(values: Array, predictions: Array) -> float:
    return float(1 - divided(np.mean((values - predictions) ** 2), values.var()))
