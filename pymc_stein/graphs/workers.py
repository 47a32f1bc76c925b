"""Call a compiled function on an executor's workers, sending each the graph and its data once.

Executors cannot address a worker. So tasks go out with only the function's fingerprint, a worker
that lacks the function says so, and one task for each such worker goes out again with it. A worker
that replaces a lost one is served in the same way.
"""

import os
import socket
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor
from functools import cache
from heapq import heappop, heappush
from itertools import count
from typing import Any, NamedTuple, Protocol

import cloudpickle

from pymc_stein.alerts import Attempt, describe_error, warn
from pymc_stein.graphs.compiling import guard

_KEPT_ON_A_WORKER = 4  # functions, for a user who goes back and forth between models
_POLL_SECONDS = 0.005
# Results wait in memory for their turn. So tasks go out only this far ahead, or as far as fits.
_LEAST_AHEAD = 8
_AHEAD_BYTES = 2**27

_worker_functions: dict[bytes, Callable[..., list]] = {}
_attempts = count()


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a `dask.distributed.Client`."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any:
        """Start a call and return its future."""


class Portable(NamedTuple):
    """A function that gives a list of arrays, or of such lists, and the same on any worker."""

    here: Callable[..., list]
    fingerprint: bytes
    serialize: Callable[[], bytes]


def run_on_workers(
    executor: Executor, function: Portable, arguments: Callable[[int], Sequence], tasks: int
) -> Generator[list, None, None]:
    """Yield each task's result, in order. What the workers fail at is done here."""
    dispatcher = _Dispatcher(executor, function, arguments, tasks)
    waiting = Attempt("Waiting for the executor")
    try:
        for task in range(tasks):
            with waiting:
                result = dispatcher.result(task)
            if waiting.error is not None:
                break
            yield result
        else:
            return
    finally:
        dispatcher.cancel()
    # A fault in the function itself raises here too, with no word of the executor.
    for rest in range(task, tasks):
        result = dispatcher.results.pop(rest, []) or function.here(*arguments(rest))
        if rest + 1 == tasks:
            _warn_of_failure(waiting.error)
        yield result


def _warn_of_failure(error: Exception | None) -> None:
    is_lost = isinstance(error, BrokenExecutor)
    why = "lost a worker and cannot go on" if is_lost else f"failed ({describe_error(error)})"
    warn(f"The executor {why}, so the rest was evaluated here.")


class _Dispatcher:
    """Submits the tasks, and the function to each worker that asks for it."""

    def __init__(
        self,
        executor: Executor,
        function: Portable,
        arguments: Callable[[int], Sequence],
        tasks: int,
    ) -> None:
        self._executor = executor
        self._arguments = arguments
        self._key = function.fingerprint
        self._parcel = cache(function.serialize)
        self._held_back = list(range(tasks))
        self._ahead = _LEAST_AHEAD
        self._running: dict[int, Any] = {}
        self._deliveries: dict[int, str] = {}  # the tasks that carry the function, and for whom
        self.results: dict[int, list] = {}

    def result(self, task: int) -> list:
        """Wait for a task, and keep the workers busy with those after it."""
        while True:
            held_back = self._held_back
            while held_back and held_back[0] < task + self._ahead and not self._deliveries:
                self._submit(heappop(held_back), None)
            if task in self.results:
                return self.results.pop(task)
            done = [number for number, future in self._running.items() if future.done()]
            time.sleep(0 if done else _POLL_SECONDS)
            for number in done:
                self._receive(number)

    def cancel(self) -> None:
        for future in self._running.values():
            future.cancel()

    def _submit(self, task: int, parcel: bytes | None) -> None:
        # The attempt's number keeps Dask from answering a repeat from its cache.
        number = next(_attempts)
        arguments = self._arguments(task)
        self._running[task] = self._executor.submit(_run, self._key, parcel, number, *arguments)

    def _receive(self, task: int) -> None:
        outcome = self._running.pop(task).result()
        self._deliveries.pop(task, None)
        if not isinstance(outcome, str):
            self.results[task] = outcome
            self._ahead = max(_LEAST_AHEAD, _AHEAD_BYTES // max(_count_bytes(outcome), 1))
        elif outcome in self._deliveries.values():
            heappush(self._held_back, task)
        else:
            self._deliveries[task] = outcome
            self._submit(task, self._parcel())


def _count_bytes(result: Any) -> int:
    return sum(map(_count_bytes, result)) if isinstance(result, list) else result.nbytes


def _run(key: bytes, parcel: bytes | None, _attempt: int, *arguments: Any) -> list | str:
    """Run on a worker. Return its name instead if it needs the function."""
    with guard.lock:
        if key not in _worker_functions:
            if parcel is None:
                return f"{socket.gethostname()}:{os.getpid()}"
            if len(_worker_functions) >= _KEPT_ON_A_WORKER:
                del _worker_functions[next(iter(_worker_functions))]
            _worker_functions[key] = cloudpickle.loads(parcel)
        return _worker_functions[key](*arguments)
