"""A progress bar in PyMC's style that shows itself only on long work."""

from collections.abc import Iterator
from time import monotonic

from pymc.progress_bar import default_progress_theme
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn

from pymc_stein.core.runtime import untracked
from pymc_stein.core.types import Track

_DELAY, _REFRESH = 1.0, 0.1


def tracker(progressbar: bool) -> Track:
    """Return what the core iterates its stages with."""
    return _track if progressbar else untracked


def _track(steps: range, stage: str) -> Iterator[int]:
    due, bar = monotonic() + _DELAY, None
    try:
        for done, step in enumerate(steps):
            if monotonic() >= due:
                bar = bar or _start_bar(stage, len(steps))
                bar.update(bar.task_ids[0], completed=done, refresh=True)
                due = monotonic() + _REFRESH
            yield step
        if bar is not None:
            bar.update(bar.task_ids[0], completed=len(steps))
    finally:
        if bar is not None:
            bar.stop()


def _start_bar(stage: str, total: int) -> Progress:
    bar = Progress(
        "{task.description}",
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(theme=default_progress_theme, stderr=True),
        auto_refresh=False,  # no thread of ours may be alive at a fork
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task(stage, total=total)
    bar.start()
    return bar
