"""The standard errors of figures that were computed on the kept draws.

What thinning lost is the figures' distance, over imputations, from those of the whole run. The
run's own error is added to that.
"""

import numpy as np

from pymc_stein.core.emulate.emulator import Emulation
from pymc_stein.core.emulate.whole_run import Run
from pymc_stein.core.numerics.autocorrelation import variance_of_sum
from pymc_stein.core.numerics.moments import divided
from pymc_stein.core.numerics.rows import chain_slices, evenly_spaced
from pymc_stein.core.types import Array

_IMPUTATIONS = 100  # they give an error to within 7%
_DOUBTFUL_MISFIT = 0.002  # of the variance; with so much left, a heavy tail may be twice as heavy
_MOST_TIMED = 16  # coordinates whose autocorrelation is measured


def figures(values: Array, levels: Array) -> Array:
    """Return the mean, the sd and the quantiles of the last axis, along the first."""
    ordered = np.sort(values).T
    below, fractions = np.divmod(levels * (len(ordered) - 1), 1)  # np.quantile is far slower
    pairs = zip(below.astype(int), fractions, strict=True)
    quantiles = [ordered[i] + part * (ordered[i + (part > 0)] - ordered[i]) for i, part in pairs]
    return np.stack([values.mean(axis=-1), values.std(axis=-1, ddof=1), *quantiles])


class ErrorBars:
    """Gives the standard errors of the `figures` of each scalar of one run."""

    def __init__(self, run: Run, levels: Array) -> None:
        self._run = run
        self._levels = levels
        self._chains = chain_slices(run.chain)
        timed = run.coordinates[:, evenly_spaced(run.coordinates.shape[1], _MOST_TIMED)].T
        deviations = self._within_chains(timed - (timed @ run.weights)[:, None]) * run.weights
        times = divided(
            variance_of_sum(deviations, self._chains), np.vecdot(deviations, deviations)
        )
        self._usual_time = max(float(np.median(times)), 1)
        """How many draws count as one, for a typical parameter."""

    def __call__(self, emulation: Emulation) -> Array:
        (on_run,) = emulation.impute(emulation.predictions)
        on_kept = emulation.impute(emulation.held_out, _IMPUTATIONS)
        whole, run_errors = self._of_run(on_run, emulation)
        lost = np.mean((figures(on_kept, self._levels) - whole[:, None]) ** 2, axis=1)
        return np.sqrt(lost + run_errors**2 + self._extrapolated(on_run, emulation) ** 2)

    def _extrapolated(self, on_run: Array, emulation: Emulation) -> Array:
        """Return what the mean and sd owe to predictions beyond any value, as far as in doubt."""
        capped = np.clip(on_run, emulation.values.min(), emulation.values.max())
        both = np.array([on_run, capped])
        means = both @ self._run.weights
        sds = np.sqrt((both - means[:, None]) ** 2 @ self._run.weights)
        doubt = np.sqrt(np.clip((1 - emulation.r_squared) / _DOUBTFUL_MISFIT, 0, 1))
        return doubt * np.array([np.ptp(means), np.ptp(sds), *np.zeros_like(self._levels)])

    def _of_run(self, values: Array, emulation: Emulation) -> tuple[Array, Array]:
        """Return the run's figures and their errors, from those of means (the delta method)."""
        weights = self._run.weights
        order = np.argsort(values)
        totals = np.cumsum(weights[order])

        def quantiles(levels: Array) -> Array:
            return values[order[np.searchsorted(totals, np.clip(levels, 1e-9, 1 - 1e-9))]]

        mean = weights @ values
        squares = (values - mean) ** 2
        sd = np.sqrt(weights @ squares)
        ends = quantiles(self._levels)
        series = np.vstack([values, divided(squares, 2 * sd), values <= ends[:, None]])
        errors = self._errors_of_means(series, emulation)
        spreads = errors[2:]
        errors[2:] = (quantiles(self._levels + spreads) - quantiles(self._levels - spreads)) / 2
        return np.array([mean, sd, *ends]), errors

    def _errors_of_means(self, series: Array, emulation: Emulation) -> Array:
        weights = self._run.weights
        centred = series - (series @ weights)[:, None]
        within = self._within_chains(centred)
        # The weights of separate modes are known about as well as the kept draws can hold them.
        between = (centred - within) ** 2 @ weights / len(emulation.values)
        # Residuals were drawn independently, but what they stand for moves as slowly as the chains.
        unexplained = np.clip(1 - emulation.r_squared, 0, 1)
        hidden = unexplained * (self._usual_time - 1) * (within**2 @ weights**2)
        return np.sqrt(variance_of_sum(within * weights, self._chains) + hidden + between)

    def _within_chains(self, series: Array) -> Array:
        """Take out each chain's mean, if their differences are no error of the weighted run."""
        if not self._run.chains_are_mended:
            return series
        within = series.copy()
        for rows in self._chains:
            weights = self._run.weights[rows]
            within[:, rows] -= divided(series[:, rows] @ weights, weights.sum())[:, None]
        return within
