"""Emulate all the scalars of a call together, so that what is computed from several is right.

1. Each scalar is regressed alone, and each draw takes all its residuals from one kept draw.
2. The principal directions of the values are judged, as a small difference between two scalars
   can be lost in the errors of their fits. One that cannot be predicted takes the donor's value.
3. Bounds get their mass back, and whole numbers are rounded.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import iqr

from pymc_stein.emulation.emulator import (
    FEWEST_DRAWS,
    GOOD_FIT,
    NEIGHBOURS,
    Emulation,
    Emulator,
    Run,
    find_scales,
    find_unit,
    replace_infinite,
)
from pymc_stein.numerics import Array, Track
from pymc_stein.numerics.rows import space_evenly
from pymc_stein.numerics.runtime import single_threaded_blas
from pymc_stein.numerics.statistics import varies

_MATCHED_DIRECTIONS = 8  # a few hundred donors cannot be near a draw in more
_MATCHED_AT_ONCE = 256  # draws; the time of an assignment grows as their cube
_JUDGED_ROWS = 1024  # they give a direction's spread to within a few percent
_EXACT_FIT = 0.999  # an R² that a fit of a direction's own is not worth trying to beat
_USEFUL_FIT = 0.5  # an R² from which the scalars' fits place a draw better than its donor does
_HEAVY_TAILS = 0.5  # they let the kept draws show this much less of a spread than normal ones
# A tail is a tenth of the values. They place it better than a fit that errs by this part of it.
_TAIL_PARTS = 10
_RESOLUTION = 0.15
_TIGHT_TAIL = 0.4  # in sd; that of a normal is three times as long
_ROUNDS = 4  # of pinning the values that earlier pins pushed out of their range
_LEAST_ERROR = 1e-5  # in sd; keeps exact scalars and noisy ones within one SVD's precision


class Emulated(NamedTuple):
    """The scalars at some rows of the run, and the held-out R² of each."""

    table: Array
    r_squared: Array


def emulate_together(
    columns: list[Array], run: Run, kept: Array, wanted: Array, track: Track
) -> Emulated:
    """Carry each scalar's values from the `kept` rows of the run to the `wanted` ones."""
    table = np.full((len(wanted), len(columns)), np.nan)
    r_squared = np.full(len(columns), np.nan)
    scalars = []
    with single_threaded_blas():
        emulator = Emulator(run, kept)
        for place in track(range(len(columns)), "Emulating"):
            values = columns[place].astype(float)
            if emulator.count_draws(values) < FEWEST_DRAWS:
                continue
            if varies(columns[place]) and np.isfinite(values).any():
                scalars.append(Scalar.fit(place, values, emulator, kept))
                r_squared[place] = scalars[-1].r_squared
            else:
                table[:, place] = np.nanmax(values)
                r_squared[place] = 1
        rows, firsts = np.unique(kept, return_index=True)
        is_kept = np.isin(wanted, rows)
        if scalars and not is_kept.all():
            bases = _find_bases(scalars, emulator, wanted[~is_kept])
            matching = _match_donors(bases, kept, wanted[~is_kept])
            for basis in bases:
                for scalar, column in zip(basis.scalars, basis.emulate(matching).T, strict=True):
                    table[~is_kept, scalar.place] = column * scalar.unit
    own_rows = firsts[np.searchsorted(rows, wanted[is_kept])]
    for scalar in scalars:
        table[is_kept, scalar.place] = scalar.given[own_rows] * scalar.unit
    return Emulated(table=table, r_squared=r_squared)


class Matching(NamedTuple):
    """Some rows of the run, and for each the rows of the values that it borrows from."""

    rows: Array
    donors: Array
    """They lend their values. All are used equally often, which keeps the distribution given."""
    neighbours: Array
    """They lend their residuals."""


@dataclass(frozen=True, kw_only=True)
class Scalar:
    """One scalar with its regression, in a unit that float64 can square."""

    place: int
    unit: float
    emulation: Emulation
    given: Array
    """As they came, infinite ones too, but for imputations in place of NaN."""
    values: Array
    """The same, all finite."""
    held_out: Array
    residuals: Array

    @classmethod
    def fit(cls, place: int, given: Array, emulator: Emulator, kept: Array) -> "Scalar":
        """Regress the values, and fill their gaps."""
        unit = find_unit(given)
        values = replace_infinite(given / unit)
        emulation = emulator.fit(values)
        is_missing = np.isnan(values)
        held_out = emulation.predictions[kept]
        held_out[~is_missing] = emulation.held_out
        values[is_missing] = emulation.impute(held_out[is_missing])[0]
        residuals = np.zeros(len(values))
        residuals[~is_missing] = emulation.residuals
        return cls(
            place=place,
            unit=unit,
            emulation=emulation,
            given=np.where(is_missing, values, given / unit),
            values=values,
            held_out=held_out,
            residuals=residuals,
        )

    @property
    def r_squared(self) -> float:
        """The held-out R²."""
        return self.emulation.r_squared

    @cached_property
    def errors(self) -> Array:
        """What `impute` cannot predict of each value."""
        if self.r_squared < GOOD_FIT:
            return self.values - self.values.mean()
        return self.values - self.emulation.support.confine(self.emulation.unscale(self.held_out))

    def impute(self, matching: Matching) -> Array:
        """Return predictions plus residuals, or after a poor fit the donors' values."""
        if self.r_squared < GOOD_FIT:
            return self.values[matching.donors]
        imputed = self.emulation.support.confine(self._impute_unbounded(matching))
        for sign, tail in self._tight_tails.items():
            count = len(imputed) * len(tail) // len(self.values)
            outermost = np.argsort(sign * imputed)[:count]
            imputed[outermost] = tail[np.arange(count) * len(self.values) // len(imputed)]
        return imputed

    @cached_property
    def _tight_tails(self) -> dict[int, Array]:
        """The values of each tail that the errors would blur, from its end, by their direction."""
        tails = {}
        length = max(len(self.values) // _TAIL_PARTS, FEWEST_DRAWS)
        for sign, bound in ((1, self.emulation.support.floor), (-1, self.emulation.support.cap)):
            rows = np.argsort(sign * self.values)[:length]
            blur = np.median(abs(self.errors[rows])) / _RESOLUTION
            is_tight = np.ptp(self.values[rows]) < min(blur, _TIGHT_TAIL * self.values.std())
            if is_tight and np.isinf(bound):
                tails[sign] = self.values[rows]
        return tails

    def _impute_unbounded(self, matching: Matching) -> Array:
        predictions = self.emulation.predictions[matching.rows]
        return self.emulation.unscale(predictions + self.residuals[matching.neighbours])

    def is_outside(self, values: Array) -> Array:
        """Mark what is at a bound, past a tight tail, or off the scale. A poor fit keeps signs."""
        is_good = self.r_squared >= GOOD_FIT
        scale = self.emulation.scale if is_good else find_scales(self.values)[-1]
        is_bounded = self.emulation.support.find_sides(values) != 0
        for sign, tail in self._tight_tails.items():
            is_bounded |= sign * values < sign * tail[0]
        return is_bounded | (values <= scale.low) | (values >= scale.high)

    def pin(self, proposed: Array, imputed: Array, matching: Matching) -> Array:
        """Return what must stand in place of `proposed` values, and NaN where they may stay.

        An atom keeps the ranks that it has among the values given, unless the fit puts every
        kept draw on the right side of its bounds. A value out of range takes that of its rank.
        """
        support = self.emulation.support
        rounded = np.round(proposed) if support.is_whole else proposed
        is_bounded = support.find_sides(imputed) != 0
        # Behind a bound, only the regression can tell the draws apart.
        keys = self._impute_unbounded(matching), np.where(is_bounded, imputed, proposed)
        ranks = np.argsort(np.lexsort(keys))
        by_rank = np.sort(self.given)[(2 * ranks + 1) * len(self.given) // (2 * len(ranks))]
        is_atom = np.isin(by_rank, support.atoms)
        sides = support.find_sides(self.emulation.unscale(self.held_out))
        if self.r_squared >= GOOD_FIT and np.array_equal(sides, support.find_sides(self.values)):
            is_atom = is_bounded | (is_atom & (support.find_sides(by_rank) == 0))
            by_rank = np.where(is_bounded & np.isfinite(by_rank), imputed, by_rank)
        is_pinned = self.is_outside(rounded) | is_atom | np.isinf(by_rank)
        return np.where(is_pinned, by_rank, rounded if support.is_whole else np.nan)


@dataclass(frozen=True, kw_only=True)
class Direction:
    """A principal direction, and where its values are to come from."""

    given: Array
    source: Literal["scalars", "own fit", "donor"]
    own_fit: Emulation | None = None
    shrinkage: float = 1.0
    """Of what the scalars give, about its mean."""

    @classmethod
    def judge(
        cls, given: Array, spread: float, errors: Array, imputed: Array, emulator: Emulator
    ) -> "Direction":
        """Choose by the `errors` of the scalars' fits along it, and what those have `imputed`."""
        variance = min(spread, imputed.std()) ** 2
        misfit = np.mean(errors**2)
        if misfit < (1 - _EXACT_FIT) * variance:
            return cls(given=given, source="scalars")
        if given.std() < _LEAST_ERROR:
            return cls(given=given, source="donor")
        own_fit = emulator.fit(given)
        if own_fit.r_squared >= GOOD_FIT and np.mean(own_fit.errors**2) < misfit:
            return cls(given=given, source="own fit", own_fit=own_fit)
        if misfit < (1 - GOOD_FIT) * variance:
            return cls(given=given, source="scalars", own_fit=own_fit)
        if misfit > (1 - _USEFUL_FIT) * variance:
            return cls(given=given, source="donor", own_fit=own_fit)
        # A fit's error may widen the imputations twice: in the prediction, and in the residual.
        fraction = np.clip(given.var() / imputed.var(), 1 - 2 * misfit / imputed.var(), 1)
        return cls(given=given, source="scalars", own_fit=own_fit, shrinkage=np.sqrt(fraction))

    def emulate(self, imputed: Array, matching: Matching) -> Array:
        """Return the values at some rows of the run, where the scalars' fits have `imputed`."""
        if self.source == "own fit" and (fit := self.own_fit) is not None:
            targets = fit.predictions[matching.rows] + fit.residuals[matching.neighbours]
            return fit.support.confine(fit.unscale(targets))
        if self.source == "donor":
            return self.given[matching.donors]
        return imputed.mean() + self.shrinkage * (imputed - imputed.mean())


@dataclass(frozen=True, kw_only=True)
class Basis:
    """The principal directions of some scalars, each measured in its held-out error."""

    scalars: list[Scalar]
    centre: Array
    units: Array
    axes: Array
    """A row for each direction."""
    is_apart: Array
    """Whether the other scalars say little of each one, which then stays as its own fit has it."""
    directions: list[Direction]

    def emulate(self, matching: Matching) -> Array:
        """Return the scalars at some rows of the run."""
        imputed = np.column_stack([scalar.impute(matching) for scalar in self.scalars])
        scores = (imputed - self.centre) / self.units @ self.axes.T
        for direction, column in zip(self.directions, scores.T, strict=True):
            column[:] = direction.emulate(column, matching)
        proposed = self.centre + scores @ (self.axes * self.units)
        wanted = np.where(self.is_apart, imputed, proposed)
        columns = zip(self.scalars, wanted.T, imputed.T, strict=True)
        pins = np.column_stack([scalar.pin(new, own, matching) for scalar, new, own in columns])
        pins = np.where(self.is_apart & np.isnan(pins), imputed, pins)
        # A direction gives way by as much as it is in doubt, or as it varies if that is less.
        slack = np.minimum([direction.given.std() for direction in self.directions], 1)
        for _ in range(_ROUNDS):
            moves = _move_to_pins((pins - proposed) / self.units, self.axes * slack[:, None])
            moved = proposed + moves * self.units
            pairs = zip(self.scalars, moved.T, strict=True)
            is_outside = np.column_stack([scalar.is_outside(column) for scalar, column in pairs])
            is_stray = is_outside & np.isnan(pins)
            if not is_stray.any():
                break
            pins[is_stray] = imputed[is_stray]
        table = np.where(np.isnan(pins), moved, pins)
        is_impossible = is_stray.any(axis=1) | self._breaks_order(table)
        if len(self.axes) == len(self.scalars):  # or the kept draws are too few to show an identity
            is_missed = np.isfinite(pins) & (abs(moved - pins) > _LEAST_ERROR * self.units)
            is_impossible |= is_missed.any(axis=1)
        given = np.column_stack([scalar.given for scalar in self.scalars])
        table[is_impossible] = given[matching.donors[is_impossible]]
        return table

    def _breaks_order(self, table: Array) -> Array:
        """Mark the rows where a scalar with atoms passes another that it never did when given."""
        places = [i for i, x in enumerate(self.scalars) if len(x.emulation.support.atoms)]
        given = np.column_stack([scalar.given for scalar in self.scalars])[:, places]
        emulated = table[:, places]
        is_broken = np.zeros(len(table), bool)
        for first in range(len(places)):
            is_never_under = (given >= given[:, [first]]).all(axis=0)
            is_broken |= (emulated[:, is_never_under] < emulated[:, [first]]).any(axis=1)
        return is_broken


def _find_bases(scalars: list[Scalar], emulator: Emulator, rows: Array) -> list[Basis]:
    """Return one for all the scalars, or halve them until the kept draws span each part."""
    values = np.column_stack([scalar.values for scalar in scalars])
    errors = np.column_stack([scalar.errors for scalar in scalars])
    centre = values.mean(axis=0)
    units = np.maximum(np.sqrt(np.mean(errors**2, axis=0)), _LEAST_ERROR * values.std(axis=0))
    given = (values - centre) / units
    _, lengths, axes = np.linalg.svd(given, full_matrices=False)
    # What a regression on all the other scalars leaves of each one's variance
    unexplained = 1 / np.sum(np.square(axes.T / lengths.clip(_LEAST_ERROR)), axis=1)
    freedom = len(values) - len(scalars)
    is_apart = (unexplained > (1 - _USEFUL_FIT) * given.var(axis=0) * freedom) & (freedom > 0)
    basis = partial(
        Basis, scalars=scalars, centre=centre, units=units, axes=axes, is_apart=is_apart
    )
    if len(scalars) == 1:
        return [basis(directions=[Direction(given=given @ axes[0], source="scalars")])]

    some_rows = rows[space_evenly(len(rows), _JUDGED_ROWS)]
    in_turn = np.arange(len(some_rows)) % len(values)
    matching = Matching(rows=some_rows, donors=in_turn, neighbours=in_turn)
    imputed = (np.column_stack([scalar.impute(matching) for scalar in scalars]) - centre) / units
    scores = imputed @ axes.T
    # Far draws leave any span, by the errors of their fits as much as anything.
    unspanned = iqr(imputed - scores @ axes, axis=0, scale="normal") ** 2 / given.var(axis=0)
    if unspanned.max() > 1 - GOOD_FIT:
        halves = ([scalars[place] for place in half] for half in _halve(values))
        return [part for half in halves for part in _find_bases(half, emulator, rows)]
    # The kept draws understate the spread of their narrowest directions, by Marchenko and Pastur's
    # law. What the imputations show beyond that is the errors of the fits.
    sds = np.std(given @ axes.T, axis=0)
    least_shown = _HEAVY_TAILS * (1 - np.sqrt(len(axes) / (len(values) + 1)))
    spreads = np.clip(iqr(scores, axis=0, scale="normal"), sds, sds / least_shown)
    directions = [
        Direction.judge(given @ axis, spread, errors / units @ axis, column, emulator)
        for axis, spread, column in zip(axes, spreads, scores.T, strict=True)
    ]
    return [basis(directions=directions)]


def _match_donors(bases: list[Basis], kept: Array, wanted: Array) -> Matching:
    """Give each wanted row a donor and a neighbour, with predictions like its own."""
    fits = []
    for basis in bases:
        share = 1 / np.sqrt(len(basis.scalars))  # together they count as one direction
        fits += [(scalar.emulation, scalar.held_out, share) for scalar in basis.scalars]
        fits += [(x.own_fit, x.own_fit.held_out, 1) for x in basis.directions if x.own_fit]
    weights = np.array([share / fit.targets.std() for fit, _, share in fits])
    held_out = np.column_stack([held_out for _, held_out, _ in fits])
    centre = held_out.mean(axis=0)
    axes = np.linalg.svd((held_out - centre) * weights, full_matrices=False).Vh
    axes = axes[:_MATCHED_DIRECTIONS] * weights
    donor_points = held_out @ axes.T
    points = (np.column_stack([fit.predictions for fit, _, _ in fits]) @ axes.T)[wanted]

    rng = np.random.default_rng(0)
    pool = np.resize(rng.permutation(len(kept)), len(wanted))
    shuffled = rng.permutation(len(wanted))
    donors = np.empty(len(wanted), int)
    for start in range(0, len(wanted), _MATCHED_AT_ONCE):
        places = shuffled[start : start + _MATCHED_AT_ONCE]
        offered = pool[start : start + _MATCHED_AT_ONCE]
        distances = cdist(points[places], donor_points[offered], "sqeuclidean")
        donors[places] = offered[linear_sum_assignment(distances)[1]]
    _, nearest = KDTree(donor_points).query(points, min(NEIGHBOURS, len(kept)))
    neighbours = nearest[np.arange(len(wanted)), rng.integers(nearest.shape[1], size=len(wanted))]
    return Matching(rows=wanted, donors=donors, neighbours=neighbours)


def _halve(values: Array) -> list[Array]:
    """Split the columns in two, so that those which nearly repeat each other stay together."""
    standardized = (values - values.mean(axis=0)) / values.std(axis=0)
    loadings = np.linalg.svd(standardized, full_matrices=False).Vh[0]
    return np.array_split(np.argsort(abs(loadings)), 2)


def _move_to_pins(gaps: Array, slack: Array) -> Array:
    """Return each row's least combination of the rows of `slack` that closes its finite gaps."""
    moves = np.zeros(gaps.shape)
    patterns, members = np.unique(np.packbits(np.isfinite(gaps), 1), axis=0, return_inverse=True)
    for number in np.flatnonzero(patterns.any(axis=1)):
        rows = np.flatnonzero(members.ravel() == number)
        is_pinned = np.isfinite(gaps[rows[0]])
        amounts = np.linalg.lstsq(slack.T[is_pinned], gaps[rows][:, is_pinned].T, _LEAST_ERROR)[0]
        moves[rows] = amounts.T @ slack
    return moves
