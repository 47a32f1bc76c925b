"""Evaluate a model's log density at given data, and name what breaks Stein's identities."""

from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymc_stein.alerts import Attempt, describe_error, list_names, log
from pymc_stein.draws.sample import Predictions, Sample
from pymc_stein.graphs.compiling import Data, PointFunction
from pymc_stein.graphs.workers import Executor, Portable, run_on_workers
from pymc_stein.model.logp import LogpGraphs
from pymc_stein.numerics import Array, Track
from pymc_stein.weighing.obstacles import check_gradient, probe_for_boundary

OUTSIDE_SUPPORT = (ValueError, ArithmeticError, AssertionError, IndexError, RuntimeError)
"""What a model may raise at a point where it is not defined."""

_LEAST_ROWS = 32  # in a task, whose own cost is that of a few cheap gradients
_MOST_TASKS = 64  # enough for a progress bar, and to balance the workers' loads

_MOST_SUSPECTS = 32  # variables that are tried one by one, once the gradient is known to be wrong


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
            fault = describe_error(predicting.error)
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


def evaluate(
    density: Density, points: Array, rows: Array, executor: Executor | None, track: Track
) -> tuple[Array | None, Array | None]:
    """Return logp and scores, or None for what the model lacks; NaN outside `rows`."""
    graphs = density.graphs
    if (function := graphs.function) is None:
        return None, None
    logp = np.full(len(points), np.nan)
    scores = np.full((len(points), graphs.dimension), np.nan) if graphs.has_gradient else None
    length = max(_LEAST_ROWS, -(-len(rows) // _MOST_TASKS))
    chunks = [rows[start : start + length] for start in range(0, len(rows), length)]

    def arguments(task: int) -> list[Array]:
        return graphs.split(points[chunks[task]])

    data = density.data
    tasks = range(len(chunks))
    here = partial(function, data=data)
    if executor is None:
        source = (here(*arguments(task)) for task in tasks)
    else:
        portable = Portable(
            here=here,
            fingerprint=function.fingerprint(data),
            serialize=partial(function.serialize, data),
        )
        source = run_on_workers(executor, portable, arguments, len(tasks))
    with closing(source) as outcomes:
        for task in track(tasks, "Gradients"):
            results = next(outcomes)
            logp[chunks[task]] = results[0]
            if scores is not None:
                scores[chunks[task]] = results[1]
    return logp, scores


def describe_placeholder(density: Density) -> str | None:
    """Describe the variables whose log density is not the one that was sampled."""
    if names := [repr(name) for name in density.graphs.placeholders]:
        return f"the log density of {list_names(names)} is only a placeholder, as in BART"
    return None


def describe_wrong_gradient(density: Density, sample: Sample) -> str | None:
    """Describe a gradient that is not the slope of the log density."""
    graphs = density.graphs
    error = partial(check_gradient, sample, density.explore, graphs.precision)
    if error() <= 1:
        return None
    owners = graphs.owners[: graphs.dimension]
    suspects = range(min(int(owners.max()) + 1, _MOST_SUSPECTS))
    names = [repr(graphs.members[i].name) for i in suspects if error(owners == i) > 1]
    return (
        f"the gradient{f' in {list_names(names)}' if names else ''} does not match the log "
        "density, as after a slip in a custom Op or a lookup that has no gradient"
    )


def describe_obstacle(density: Density, sample: Sample) -> str | None:
    """Describe a placeholder, a circular variable, a boundary or jump, or a wrong gradient."""
    graphs = density.graphs
    if placeholder := describe_placeholder(density):
        return placeholder
    if circular := [repr(member.name) for member in graphs.members if member.circular]:
        return f"{list_names(circular)} is circular and wraps around"
    sides = probe_for_boundary(sample, density.explore, graphs.precision)
    if sides is None:
        return describe_wrong_gradient(density, sample)
    try:
        terms = np.array(density.call(graphs.terms, np.array(sides)))
    except OUTSIDE_SUPPORT:
        return "the model cannot be evaluated beyond a boundary"
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(terms[:, 1] - terms[:, 0]), nan=np.inf, posinf=np.inf)
    culprit = graphs.term_names[int(changes.argmax())]
    return (
        f"the density of {culprit!r} {'ends at a boundary' if changes.max() == np.inf else 'jumps'}"
    )
