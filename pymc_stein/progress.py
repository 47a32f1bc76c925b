"""Progress in PyMC's style, shown only on long work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from threading import Timer
from time import monotonic
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.theme import Theme

from pymc_stein.internals.of_pymc import get_progress_theme
from pymc_stein.numerics import Track
from pymc_stein.numerics.runtime import untracked

_DELAY = 1.0  # seconds; shorter work is over before anyone wonders
_REFRESH = 0.1  # seconds

_shown = ContextVar("shown", default=False)


@contextmanager
def show_progress(progressbar: bool, theme: Theme | None = None) -> Iterator[Track]:
    """Give what long loops are iterated with, and announce any compiling meanwhile."""
    with ExitStack() as stack:
        stack.callback(_shown.reset, _shown.set(progressbar))
        if progressbar:
            stack.enter_context(event.install_listener("numba:compile", _FirstUse()))
        yield partial(_track, theme=theme) if progressbar else untracked


@contextmanager
def announce_if_slow(description: str) -> Iterator[None]:
    """Say what is going on if a step that cannot report its progress takes long."""
    if not _shown.get():
        yield
        return
    timer = Timer(_DELAY, _say, [description])
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # no thread of ours may be alive at a fork


class _FirstUse(event.Listener):
    """Speaks up once if numba compiles this package's code rather than loading it."""

    said = False

    def on_start(self, compilation: Any) -> None:
        module = compilation.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("pymc_stein.") and _shown.get() and not self.said:
            self.said = True
            _say("Compiling pymc-stein's own code, which is kept for next time")

    def on_end(self, compilation: Any) -> None:
        pass


def _make_console(theme: Theme | None = None) -> Console:
    return Console(theme=theme or get_progress_theme(), stderr=True)


def _say(description: str) -> None:
    _make_console().print(f"{description}...", highlight=False)


def _track(steps: range, title: str, theme: Theme | None = None) -> Iterator[int]:
    due = monotonic() + _DELAY
    bar = None
    try:
        for done, step in enumerate(steps):
            if monotonic() >= due:
                bar = bar or _start_bar(title, len(steps), theme)
                bar.update(bar.task_ids[0], completed=done, refresh=True)
                due = monotonic() + _REFRESH
            yield step
        if bar is not None:
            bar.update(bar.task_ids[0], completed=len(steps))
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(title: str, total: int, theme: Theme | None) -> Progress:
    bar = Progress(
        "{task.description}",
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=_make_console(theme),
        auto_refresh=False,  # no thread of ours may be alive at a fork
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task(title, total=total)
    bar.start()
    return bar
