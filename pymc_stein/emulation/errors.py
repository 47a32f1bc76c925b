"""The standard errors of figures that were computed on the kept draws.

What thinning lost is the figures' distance, over imputations, from those of the whole run. The
run's own error is added to that.
"""

import numpy as np

from pymc_stein.emulation.emulator import (
    FEWEST_DRAWS,
    Emulation,
    Emulator,
    Run,
    find_unit,
    replace_infinite,
)
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import space_evenly, split_chains
from pymc_stein.numerics.runtime import single_threaded_blas
from pymc_stein.numerics.statistics import safe_divide, variance_of_sum, varies

_IMPUTATIONS = 100  # they give an error to within 7%
_DOUBTFUL_MISFIT = 0.002  # of the variance; with so much left, a heavy tail may be twice as heavy
_MOST_REPLICATES = 16  # imputed at each draw of the run; their noise is then negligible
_MOST_TIMED = 16  # coordinates whose autocorrelation is measured
# Excess kurtosis over the root of the effective draws. Beyond it, two errors cover a log-normal's
# sd in under three runs of four.
_MOST_KURTOSIS = 2.5


def tabulate_errors(
    columns: list[Array], run: Run, rows: Array, levels: Array, track: Track
) -> Array:
    """Return, for each scalar's values at `rows` of the run, its `summarize` and their errors.

    An error that cannot be known is infinite. A scalar with too few values has NaN throughout.
    """
    table = np.full((len(columns), 2, 2 + len(levels)), np.nan)
    with single_threaded_blas():
        emulator = Emulator(run, rows)
        error_bars = ErrorBars(run, levels)
        for number in track(range(len(columns)), "Emulating"):
            column = columns[number]
            unit = find_unit(column.astype(float))
            values = column.astype(float) / unit
            draws = emulator.count_draws(values)
            if draws < FEWEST_DRAWS:
                continue
            if varies(column) and np.isfinite(values).any():
                errors = error_bars(emulator.fit(replace_infinite(values)))
            else:
                errors = _bound_unseen(column.dtype == bool, draws, levels)
            with np.errstate(invalid="ignore"):
                estimates = summarize(values[~np.isnan(values)], levels)
            table[number] = estimates, np.where(np.isfinite(estimates), errors, np.inf)
            table[number] *= unit
    return table.reshape(len(columns), -1)


def _bound_unseen(is_event: bool, draws: int, levels: Array) -> Array:
    """Values that never changed may yet do so at one draw in as many, an event's by just 1."""
    if not is_event:
        return np.full(2 + len(levels), np.inf)
    chances_of_missing_a_tail = np.maximum(levels, 1 - levels) ** draws
    return np.sqrt([1 / draws**2, 1 / draws, *chances_of_missing_a_tail])


def summarize(values: Array, levels: Array) -> Array:
    """Return the mean, the sd and the quantiles of the last axis, along the first."""
    ordered = np.sort(values).T
    below, fractions = np.divmod(levels * (len(ordered) - 1), 1)  # np.quantile is far slower
    quantiles = [
        (1 - part) * ordered[i] + part * ordered[i + 1] if part else ordered[i]
        for i, part in zip(below.astype(int), fractions, strict=True)
    ]
    return np.stack([values.mean(axis=-1), values.std(axis=-1, ddof=1), *quantiles])


class ErrorBars:
    """Gives the standard errors of the `summarize` of each scalar of one run."""

    def __init__(self, run: Run, levels: Array) -> None:
        self._run = run
        self._levels = levels
        self._chains = split_chains(run.chain)
        timed = run.coordinates[:, space_evenly(run.coordinates.shape[1], _MOST_TIMED)].T
        deviations = self._centre_chains(timed - (timed @ run.weights)[:, None]) * run.weights
        if_independent = np.vecdot(deviations, deviations)
        times = safe_divide(variance_of_sum(deviations, self._chains), if_independent)
        self._usual_time = max(float(np.median(times)), 1)
        """How many draws count as one, for a typical parameter."""

    def __call__(self, emulation: Emulation) -> Array:
        replicates = min(len(emulation.draws) // (emulation.draws.max() + 1), _MOST_REPLICATES)
        on_run = emulation.impute(emulation.predictions, replicates)
        on_kept = emulation.impute_again(_IMPUTATIONS)
        whole, run_errors = self._summarize_run(on_run, emulation)
        lost = np.mean((summarize(on_kept, self._levels) - whole[:, None]) ** 2, axis=1)
        extrapolated = self._measure_extrapolation(on_run[0], emulation)
        errors = np.sqrt(lost + run_errors**2 + extrapolated**2)
        heaviness = self._weigh_tail(on_run[0], emulation)
        errors[1] = errors[1] * (1 + heaviness) if heaviness < 1 else np.inf
        return errors

    def _weigh_tail(self, on_run: Array, emulation: Emulation) -> float:
        """Return how far the sd rests on a few draws in an open tail, where 1 is too far.

        A run that lacks the worst of those understates the sd and its error at once.
        """
        weights = self._run.weights
        deviations = on_run - weights @ on_run
        squares = deviations**2
        farthest = deviations[np.argmax(weights * squares)]
        if np.isfinite(emulation.support.cap if farthest > 0 else emulation.support.floor):
            return 0.0
        kurtosis = safe_divide(weights @ squares**2, (weights @ squares) ** 2) - 3
        unexplained = np.clip(1 - emulation.r_squared, 0, 1)
        variance = self._usual_time * (weights @ weights) + unexplained / emulation.draws.max()
        return float(max(kurtosis, 0) * np.sqrt(variance) / _MOST_KURTOSIS)

    def _measure_extrapolation(self, on_run: Array, emulation: Emulation) -> Array:
        """Return what the mean and sd owe to predictions beyond any value, as far as in doubt."""
        capped = np.clip(on_run, emulation.values.min(), emulation.values.max())
        both = np.array([on_run, capped])
        means = both @ self._run.weights
        sds = np.sqrt((both - means[:, None]) ** 2 @ self._run.weights)
        doubt = np.sqrt(np.clip((1 - emulation.r_squared) / _DOUBTFUL_MISFIT, 0, 1))
        return doubt * np.array([np.ptp(means), np.ptp(sds), *np.zeros_like(self._levels)])

    def _summarize_run(self, values: Array, emulation: Emulation) -> tuple[Array, Array]:
        """Return the run's figures and their errors, from those of means (the delta method).

        `values` has a row for each replicate.
        """
        weights = self._run.weights
        order = np.argsort(values, axis=None)
        totals = np.cumsum(weights[order % len(weights)]) / len(values)

        def quantiles(levels: Array) -> Array:
            return values.flat[order[np.searchsorted(totals, np.clip(levels, 1e-9, 1 - 1e-9))]]

        means = values.mean(axis=0)
        mean = weights @ means
        squares = np.mean((values - mean) ** 2, axis=0)
        sd = np.sqrt(weights @ squares)
        ends = quantiles(self._levels)
        shares_below = np.mean(values <= ends[:, None, None], axis=1)
        series = np.vstack([means, safe_divide(squares, 2 * sd), shares_below])
        errors = self._estimate_errors_of_means(series, emulation)
        spreads = errors[2:]
        errors[2:] = (quantiles(self._levels + spreads) - quantiles(self._levels - spreads)) / 2
        return np.array([mean, sd, *ends]), errors

    def _estimate_errors_of_means(self, series: Array, emulation: Emulation) -> Array:
        weights = self._run.weights
        centred = series - (series @ weights)[:, None]
        within = self._centre_chains(centred)
        # The weights of separate modes are known about as well as the kept draws can hold them.
        between = (centred - within) ** 2 @ weights / (emulation.draws.max() + 1)
        # Residuals were drawn independently, but what they stand for moves as slowly as the chains.
        unexplained = np.clip(1 - emulation.r_squared, 0, 1)
        hidden = unexplained * (self._usual_time - 1) * (within**2 @ weights**2)
        return np.sqrt(variance_of_sum(within * weights, self._chains) + hidden + between)

    def _centre_chains(self, series: Array) -> Array:
        """Take out each chain's mean, if their differences are no error of the weighted run."""
        if not self._run.chains_are_mended:
            return series
        within = series.copy()
        for rows in self._chains:
            weights = self._run.weights[rows]
            within[:, rows] -= safe_divide(series[:, rows] @ weights, weights.sum())[:, None]
        return within
