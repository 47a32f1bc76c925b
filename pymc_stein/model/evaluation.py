"""Evaluate the log density and its gradient at many draws."""

from contextlib import closing
from functools import partial

import numpy as np

from pymc_stein.core.types import Array, Track
from pymc_stein.graphs.workers import Executor, Portable, on_workers
from pymc_stein.model.density import Density

_LEAST_ROWS = 32  # in a task, whose own cost is that of a few cheap gradients
_MOST_TASKS = 64  # enough for a progress bar, and to balance the workers' loads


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
            pickled=partial(function.pickled, data),
        )
        source = on_workers(executor, portable, arguments, len(tasks))
    with closing(source) as outcomes:
        for task in track(tasks, "Gradients"):
            results = next(outcomes)
            logp[chunks[task]] = results[0]
            if scores is not None:
                scores[chunks[task]] = results[1]
    return logp, scores
