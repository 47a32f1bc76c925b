"""Evaluate a function of the model at many draws, here or on an executor's workers."""

import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import cloudpickle
import numpy as np

from pymc_stein.core.types import Array, Track
from pymc_stein.model.compiling import PointFunction, guard
from pymc_stein.model.density import Density

_LOCAL_ROWS = 32
_MOST_TASKS = 64
_KEPT_ON_A_WORKER = 4

_worker_functions: dict[bytes, PointFunction] = {}


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a `dask.distributed.Client`."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any:
        """Start a call and return its future."""


def evaluate(
    density: Density, points: Array, rows: Array, executor: Executor | None, track: Track
) -> tuple[Array | None, Array | None]:
    """Return logp and scores, or None for what the model lacks; NaN outside `rows`."""
    function = density.function
    if function is None:
        return None, None
    logp = np.full(len(points), np.nan)
    scores = np.full((len(points), density.dimension), np.nan) if density.has_gradient else None
    length = _LOCAL_ROWS if executor is None else max(_LOCAL_ROWS, -(-len(rows) // _MOST_TASKS))
    chunks = [rows[start : start + length] for start in range(0, len(rows), length)]
    futures = []
    try:
        if executor is not None:
            with guard.lock:
                pickled = cloudpickle.dumps(function)
            for chunk in chunks:
                futures.append(executor.submit(_run, pickled, *density.split(points[chunk])))
        for i in track(range(len(chunks)), "Gradients"):
            chunk = chunks[i]
            results = futures[i].result() if futures else function(*density.split(points[chunk]))
            logp[chunk] = results[0]
            if scores is not None:
                scores[chunk] = results[1]
    finally:
        for future in futures:
            if not future.done():
                future.cancel()
    return logp, scores


def _run(pickled: bytes, *arguments: Array) -> list[Array]:
    """Run on a worker. Every task brings the graph, so a lost worker takes nothing with it."""
    key = hashlib.sha256(pickled).digest()
    with guard.lock:
        if key not in _worker_functions:
            if len(_worker_functions) >= _KEPT_ON_A_WORKER:
                del _worker_functions[next(iter(_worker_functions))]
            _worker_functions[key] = cloudpickle.loads(pickled)
        return _worker_functions[key](*arguments)
