"""The diagonal of the Hessian at single draws: all of it, or an estimate at a bounded cost."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_stein.alerts import Attempt, warn
from pymc_stein.draws.sample import Sample
from pymc_stein.draws.settings import HessianSource
from pymc_stein.model.density import Density
from pymc_stein.numerics import Array
from pymc_stein.numerics.rows import ROUGH_DRAWS, chunks, space_evenly
from pymc_stein.numerics.statistics import safe_divide

_BATCH = 32  # vectors that share a forward pass; its temporaries grow with them
_MOST_COLOURS = 256  # their masks take this many rows of d
_TRIAL_DRAWS = 3  # so that a majority can outvote one that sits on a kink
# For float64 and float32: the step in sd, and the relative error that differences may then have.
_STEPS_AND_TOLERANCES = (1e-4, 1e-3), (2e-2, 5e-2)

# A kept draw needs at most two diagonals, so they cost at most half of what the scores did.
_SCORES_A_HESSIAN_ENTRY = 4
_FORWARD_STEPS = 1e-6, 5e-3  # in sd, for float64 and float32: between rounding and truncation error


def _estimate_scales(points: Array) -> Array:
    """Return about each column's sd, or 1 where that is 0."""
    sd = points[space_evenly(len(points), ROUGH_DRAWS)].std(axis=0)
    return np.where(sd > 0, sd, 1)


def _round_steps(density: Density, start: Array, steps: Array) -> Array:
    """Round steps to ones that can be added to `start` without error."""
    start = start[: len(steps)].astype(density.graphs.inputs[0].dtype)
    return ((start + steps).astype(start.dtype) - start).astype(float)


class HessianDiagonals:
    """Called with rows of `points`, returns their diagonals; nothing is compiled until then.

    Coordinates that do not interact get one colour, and share a Hessian-vector product: with v zero
    outside them, (H v)_j = H_jj v_j. Hierarchical and time-series models need only a few colours.
    """

    def __init__(self, density: Density, points: Array, requested: HessianSource) -> None:
        graphs = density.graphs
        self._density = density
        self._points = points
        self._requested = requested
        self._trial_points = points[space_evenly(len(points), _TRIAL_DRAWS, offset=0.9)]
        relative_step, self._tolerance = _STEPS_AND_TOLERANCES[graphs.single_precision]
        self._steps = relative_step * _estimate_scales(points[:, : graphs.dimension])
        self._floor = relative_step**2
        """The size of step * H * step for a coordinate of ordinary curvature."""
        self._factors = np.random.default_rng(0).uniform(0.5, 1.5, graphs.dimension)
        self._known: dict[int, Array] = {}

    @cached_property
    def source(self) -> HessianSource:
        """Where second derivatives come from: "exact" or "finite-difference"."""
        if self._requested == "finite-difference":
            return "finite-difference"
        if self._density.graphs.hessian_product is None:
            if self._requested == "exact":
                raise ValueError(
                    'hessian="exact", but PyTensor has no second derivative for this model. '
                    'Use hessian="auto" or "finite-difference".'
                )
            return "finite-difference"
        passed = [self._passes_check(point) for point in self._trial_points]
        if 2 * sum(passed) > len(passed):
            return "exact"
        if self._requested == "auto":
            return "finite-difference"
        warn(
            "PyTensor's second derivatives disagree with finite differences for this model and "
            'may be wrong. Use hessian="auto".'
        )
        return "exact"

    def count_entries(self, planned: int) -> int:
        """Return how many entries each diagonal gets: all."""
        return len(self._steps)

    def __call__(self, rows: Array, planned: int) -> Array:
        for row in rows.tolist():
            if row not in self._known:
                self._known[row] = self.evaluate(self._points[row])
        return np.array([self._known[row] for row in rows.tolist()])

    def evaluate(self, point: Array) -> Array:
        """Return the diagonal at any point."""
        steps = _round_steps(self._density, point, self._steps)
        if self._colours is not None:
            # The colours were found at another draw. If they fail here, other steps will disagree.
            other_steps = _round_steps(self._density, point, self._steps * self._factors)
            both = np.array([steps, other_steps])
            vectors = both[:, None] * self._colours
            products = self._multiply(point, vectors.reshape(-1, len(steps)), self.source)
            entries = products.reshape(vectors.shape).sum(axis=1, where=self._colours)
            diagonal, again = safe_divide(entries, both)
            if self._agree(diagonal * steps**2, again * steps**2):
                return diagonal
        columns = self._compute_columns(point, steps)
        entries = np.array([column[j] for j, column in enumerate(columns)])
        return safe_divide(entries, steps)

    def _compute_columns(self, point: Array, steps: Array) -> Iterator[Array]:
        """Yield each column of the Hessian times its step, holding only a few at a time."""
        for start in range(0, len(steps), _BATCH):
            axes = np.eye(min(_BATCH, len(steps) - start), len(steps), start)
            yield from self._multiply(point, axes * steps, self.source)

    @cached_property
    def _colours(self) -> Array | None:
        """Return a mask for each colour, or None if there are too many to save any work."""
        point = self._trial_points[-1]
        width = len(self._steps)
        colours = np.zeros(width, np.intp)
        steps = _round_steps(self._density, point, self._steps)
        for j, column in enumerate(self._compute_columns(point, steps)):
            colours[j] = np.argmin(np.bincount(colours[:j][column[:j] != 0], minlength=j + 1))
            if colours[j] >= min(width // 3, _MOST_COLOURS):
                return None
        return colours == np.arange(colours.max() + 1)[:, None]

    def _multiply(self, point: Array, vectors: Array, source: HessianSource) -> Array:
        """Multiply the Hessian by each row of `vectors`, which are short enough to step along."""
        points = np.tile(point, (len(vectors), 1))
        if source == "exact":
            product = self._density.graphs.hessian_product
            assert product is not None
            if product.inputs[-1].ndim == 1:
                return self._density.call(product, points, vectors)[0]
            batches = (vectors[None, i : i + _BATCH] for i in range(0, len(vectors), _BATCH))
            products = [self._density.call(product, points[:1], batch)[0][0] for batch in batches]
            return np.vstack(products)
        steps = np.pad(vectors, [(0, 0), (0, len(point) - vectors.shape[1])])
        _, scores = self._density.explore(np.vstack([points + steps, points - steps]))
        with np.errstate(invalid="ignore"):
            return (scores[: len(vectors)] - scores[len(vectors) :]) / 2

    def _passes_check(self, point: Array) -> bool:
        direction = _round_steps(self._density, point, self._steps * self._factors)[None]
        # A graph that builds can still fail to compile or run.
        with Attempt("Evaluating PyTensor's second derivatives") as evaluating:
            exact = self._multiply(point, direction, "exact")
        if evaluating.error is not None:
            if self._requested == "exact":
                raise evaluating.error
            return False
        differenced = self._multiply(point, direction, "finite-difference")
        return self._agree(exact * self._steps, differenced * self._steps)

    def _agree(self, found: Array, reference: Array) -> bool:
        allowed = self._tolerance * (np.abs(reference) + self._floor)
        return bool((np.abs(found - reference) <= allowed).all())


class BoundedHessianDiagonals:
    """The same at a fraction of the gradients' cost, by forward differences of the score.

    Where all d entries are too many, each draw gets k of them, chosen at random and multiplied by
    d / k. The truncated Laplacian is then unbiased, and exactly 0 where it should be.
    """

    source = "finite-difference"

    def __init__(self, density: Density, sample: Sample) -> None:
        assert sample.scores is not None
        self._density = density
        self._points = sample.points
        self._scores = sample.scores
        self._gradients = len(sample.distinct)
        relative_step = _FORWARD_STEPS[density.graphs.single_precision]
        self._steps = relative_step * _estimate_scales(sample.continuous)
        self._order = np.random.default_rng(0).permutation(sample.dimension)
        self._known: dict[int, tuple[Array, Array]] = {}

    def count_entries(self, planned: int) -> int:
        """Return how many entries each diagonal gets, if there are to be `planned` of them."""
        affordable = self._gradients // (_SCORES_A_HESSIAN_ENTRY * planned)
        return min(max(affordable, 1), len(self._order))

    def __call__(self, rows: Array, planned: int) -> Array:
        count = self.count_entries(planned)
        width = len(self._order)
        new = np.array([row for row in set(rows.tolist()) if row not in self._known], np.intp)
        columns = self._order[(new[:, None] * count + np.arange(count)) % width]
        entries = self._compute_entries(np.repeat(new, count), columns.ravel()).reshape(-1, count)
        self._known |= zip(new.tolist(), zip(columns, entries, strict=True), strict=True)
        diagonals = np.zeros((len(rows), width))
        for diagonal, row in zip(diagonals, rows.tolist(), strict=True):
            known_columns, values = self._known[row]
            diagonal[known_columns] = values * (width / len(known_columns))
        return diagonals

    def _compute_entries(self, rows: Array, columns: Array) -> Array:
        entries = np.empty(len(rows))
        for part in chunks(len(rows), len(self._order)):
            points = self._points[rows[part]]
            moved = np.arange(len(points)), columns[part]
            steps = _round_steps(self._density, points[moved], self._steps[columns[part]])
            points[moved] += steps
            with np.errstate(all="ignore"):
                after = self._density.explore(points)[1][moved]
                entries[part] = (after - self._scores[rows[part], columns[part]]) / steps
        return entries
