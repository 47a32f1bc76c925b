"""The Hessian's diagonal at single draws, from a few Hessian-vector products each.

Coordinates that do not interact can share a product: with v zero outside such a group,
(H v)_j = H_jj v_j within it. Hierarchical and time-series models need a handful of groups
however many parameters they have.
"""

from functools import cached_property

import numpy as np

from pymc_stein.alerts import warn
from pymc_stein.core.sample import Array, evenly_spaced
from pymc_stein.core.settings import HessianSource
from pymc_stein.model.density import Density

_BATCH = 64


class HessianDiagonal:
    """Called with a point, returns the diagonal; nothing is compiled until then."""

    def __init__(self, density: Density, points: Array, requested: HessianSource) -> None:
        self._density, self._requested = density, requested
        self._trial_points = points[evenly_spaced(len(points), 3, offset=0.9)]
        single = density.precision > 1e-10
        relative_step, self._tolerance = (2e-2, 5e-2) if single else (1e-4, 1e-3)
        sd = points[evenly_spaced(len(points), 240), : density.dimension].std(axis=0)
        self._steps = relative_step * np.where(sd > 0, sd, 1)
        self._floor = relative_step**2
        """The size of step * H * step for a coordinate of ordinary curvature."""
        self._factors = np.random.default_rng(0).uniform(0.5, 1.5, density.dimension)
        self._known: dict[bytes, Array] = {}

    @cached_property
    def source(self) -> HessianSource:
        """Where second derivatives come from: "exact" or "finite-difference"."""
        if self._requested == "finite-difference":
            return "finite-difference"
        if self._density.hessian_product is None:
            if self._requested == "exact":
                raise ValueError(
                    'hessian="exact", but PyTensor has no second derivative for this model. '
                    'Use hessian="auto" or "finite-difference".'
                )
            return "finite-difference"
        # One draw may sit on a kink, where the differences are the ones at fault.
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

    def __call__(self, point: Array) -> Array:
        key = point.tobytes()
        if key not in self._known:
            self._known[key] = self._diagonal(point)
        return self._known[key]

    def _diagonal(self, point: Array) -> Array:
        singly = np.arange(len(self._steps))
        if self._groups.max() >= len(singly) // 2:
            return self._by_groups(point, singly, self._steps)
        # The grouping was seen at other draws. If it fails here, other steps give another answer.
        diagonal = self._by_groups(point, self._groups, self._steps)
        again = self._by_groups(point, self._groups, self._steps * self._factors)
        if self._agree(diagonal * self._steps**2, again * self._steps**2):
            return diagonal
        return self._by_groups(point, singly, self._steps)

    def _by_groups(self, point: Array, groups: Array, steps: Array) -> Array:
        steps = self._representable(point, steps)
        diagonal = np.zeros(len(steps))
        for start in range(0, groups.max() + 1, _BATCH):
            members = groups == np.arange(start, min(start + _BATCH, groups.max() + 1))[:, None]
            products = self._products(point, members * steps, self.source)
            diagonal += products.sum(axis=0, where=members)
        return np.divide(diagonal, steps, out=np.zeros(len(steps)), where=steps > 0)

    @cached_property
    def _groups(self) -> Array:
        """Give each coordinate the first group that holds none that it interacts with."""
        point, width = self._trial_points[-1], len(self._steps)
        groups = np.zeros(width, np.intp)
        for j in range(1, width):
            direction = self._representable(point, self._steps * (np.arange(width) == j))
            (column,) = self._products(point, direction[None], self.source)
            taken = np.bincount(groups[:j][column[:j] != 0], minlength=j + 1)
            groups[j] = np.argmin(taken)
        return groups

    def _products(self, point: Array, vectors: Array, source: HessianSource) -> Array:
        """Multiply the Hessian by each row of `vectors`, which are short enough to step along."""
        points = np.tile(point, (len(vectors), 1))
        if source == "exact":
            assert self._density.hessian_product is not None
            return self._density.hessian_product(*self._density.split(points), vectors)[0]
        steps = np.pad(vectors, [(0, 0), (0, len(point) - vectors.shape[1])])
        _, scores = self._density.explore(np.vstack([points + steps, points - steps]))
        with np.errstate(invalid="ignore"):
            return (scores[: len(vectors)] - scores[len(vectors) :]) / 2

    def _representable(self, point: Array, steps: Array) -> Array:
        """Round steps to ones that can be added to the point without error."""
        start = point[: len(steps)].astype(self._density.inputs[0].dtype)
        return ((start + steps).astype(start.dtype) - start).astype(float)

    def _passes_check(self, point: Array) -> bool:
        direction = self._representable(point, self._steps * self._factors)[None]
        try:
            exact = self._products(point, direction, "exact")
        except Exception:  # graphs that build can still fail to compile or run
            if self._requested == "exact":
                raise
            return False
        differenced = self._products(point, direction, "finite-difference")
        return self._agree(exact * self._steps, differenced * self._steps)

    def _agree(self, a: Array, b: Array) -> bool:
        return bool(np.allclose(a, b, rtol=self._tolerance, atol=self._tolerance * self._floor))
