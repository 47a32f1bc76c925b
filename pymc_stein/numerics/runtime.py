"""How the array layer uses the machine: its compiler, its threads and its memory.

There is no OpenMP, whose barriers spin when a neighbour is busy, and whose pool does not survive a
``fork``. Large passes use Python's threads, which end with the call. BLAS is held to one thread.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import numba
import psutil
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the controller looks for it)
from threadpoolctl import ThreadpoolController

MOST_THREADS = min(numba.config.NUMBA_NUM_THREADS, 8)  # more only wait for memory
BYTES_A_THREAD = 6 * 2**20  # below this, waking a thread costs about what it saves

_NUMBERS_A_DRAW = 12  # labels, weights, running sums and the like


def _make_decorator(**options: Any) -> Callable[[Callable], Callable]:
    def decorate(function: Callable) -> Callable:
        compile_with = partial(numba.njit, error_model="numpy", no_cfunc_wrapper=True, **options)
        try:
            return compile_with(cache=True)(function)
        except RuntimeError:  # a read-only install has nowhere to keep the cache
            return compile_with()(function)

    return decorate


jit = _make_decorator(nogil=True)
# Reassociation lets sums over coordinates vectorise; NaN and infinity keep their meaning.
jit_sums = _make_decorator(nogil=True, fastmath={"reassoc", "contract"})
jit_inline = numba.njit(
    error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def untracked(steps: range, title: str) -> range:
    """Show no progress."""
    return steps


def share_out(
    threads: ThreadPoolExecutor, tasks: Sequence[Callable[[int], None]], argument: int
) -> None:
    """Run independent tasks here and on `threads`, taking back any that it is slow to start."""
    offered = [(threads.submit(task, argument), task) for task in tasks[1:]]
    tasks[0](argument)
    for future, task in offered:
        if future.cancel():
            task(argument)
        else:
            future.result()


class _BlasLimit:
    """BLAS has one thread setting a process, so overlapping calls share one limit."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.restore = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if self.users == 0:
                self.restore.enter_context(_controller().limit(limits=1, user_api="blas"))
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if self.users == 0:
                    self.restore.close()


_controller = cache(ThreadpoolController)
single_threaded_blas = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_threaded_blas.reset)


def require_memory(count: int, dimension: int, copies: float) -> None:
    """Refuse work that needs `copies` float64 arrays of the draws' size if they cannot fit."""
    require_bytes(
        8 * count * (copies * dimension + _NUMBERS_A_DRAW),
        f"{count:,} draws of {dimension:,} parameters",
        "Free some memory, or pass fewer draws, for example every 10th: "
        "idata.sel(draw=slice(None, None, 10)).",
    )


def require_bytes(needed: float, subject: str, remedy: str) -> None:
    """Refuse any work that needs so many more bytes, if they cannot be had."""
    if needed > (available := psutil.virtual_memory().available):
        raise MemoryError(
            f"{subject} need about {describe_bytes(needed)}, but "
            f"{describe_bytes(available)} is available. {remedy}"
        )


def describe_bytes(count: float) -> str:
    """Put a size into words, in a unit that shows it."""
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"
