"""A model's log density and score, at given data, as functions of one unconstrained vector."""

from dataclasses import dataclass

import numpy as np

from pymc_stein.alerts import log
from pymc_stein.core.types import Array
from pymc_stein.model.compiling import Data, PointFunction
from pymc_stein.model.graphs import Graphs

OUTSIDE_SUPPORT = (ValueError, ArithmeticError, AssertionError, IndexError, RuntimeError)
"""What a model may raise at a point where it is not defined."""


@dataclass(frozen=True)
class Density:
    """The log density with its Jacobian. A point is the continuous values, then the discrete."""

    graphs: Graphs
    data: Data
    """Values that stand in for some of the model's own data."""

    def call(self, function: PointFunction, points: Array, *others: Array) -> list[Array]:
        """Evaluate one of the graphs' functions at each point."""
        return function(*self.graphs.split(points), *others, data=self.data)

    def predict(self, points: Array) -> Array | None:
        """Return what the model predicts at some observations, if that can be had cheaply."""
        try:
            return self.graphs.predictions(self.graphs.split(points), self.data)
        except Exception as error:  # they only guide the choice, and any Op may lack a batched form
            log.info("The model's predictions cannot guide the choice of draws: %r", error)
            return None

    def explore(self, points: Array) -> tuple[Array, Array]:
        """Return logp and scores at points that may lie where the model raises; NaN there."""
        assert self.graphs.function is not None
        try:
            logp, scores = self.call(self.graphs.function, points)
        except OUTSIDE_SUPPORT:
            if len(points) == 1:
                return np.full(1, np.nan), np.full((1, self.graphs.dimension), np.nan)
            parts = zip(*map(self.explore, points[:, None]), strict=True)
            logp, scores = map(np.concatenate, parts)
        return logp, scores
