"""A model's log density and score, at given data, as functions of one unconstrained vector."""

from dataclasses import dataclass

import numpy as np

from pymc_stein.alerts import log
from pymc_stein.core.inputs.sample import Predictions
from pymc_stein.core.types import Array
from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.graphs.compiling import Data, PointFunction
from pymc_stein.model.logp import LogpGraphs

OUTSIDE_SUPPORT = (ValueError, ArithmeticError, AssertionError, IndexError, RuntimeError)
"""What a model may raise at a point where it is not defined."""


@dataclass(frozen=True)
class Density:
    """The log density with its Jacobian. A point is the continuous values, then the discrete."""

    graphs: LogpGraphs
    data: Data
    """Values that stand in for some of the model's own data."""

    def call(self, function: PointFunction, points: Array, *others: Array) -> list[Array]:
        """Evaluate one of the graphs' functions at each point."""
        return function(*self.graphs.split(points), *others, data=self.data)

    def predict(self, points: Array, has_stand_ins: bool = False) -> Predictions:
        """Return what the model predicts at some observations, if that can be had cheaply."""
        values = None
        fault = ""
        # They only guide the choice, and any Op may lack a batched form.
        with Attempt("Evaluating the model's predictions") as predicting:
            values = self.graphs.predictions(self.graphs.split(points), self.data)
            if self.graphs.predictions.left_out:
                fault = "a loop, a custom operation or a function that NumPy lacks"
        if predicting.error is not None:
            fault = reason(predicting.error)
        if not fault:
            return Predictions(values=values, status="none" if values is None else "matched")
        status = f"{'not' if values is None else 'partly'} matched: {fault}"
        advice = (
            "Its Deterministics stand in." if has_stand_ins else "Name any that matter in focus."
        )
        log.info("The model's predictions are %s. %s", status, advice)
        return Predictions(values=values, status=status)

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
