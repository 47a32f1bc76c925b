"""Time a call, and watch its memory."""

import re
from pathlib import Path
from time import perf_counter


def memory(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def timed(call):
    start = perf_counter()
    return call(), perf_counter() - start


def best_seconds(call, patience=12):
    """Return the least time of three calls, or of as many as begin within `patience` seconds."""
    times = []
    while len(times) < 3 and sum(times) < patience:
        times.append(timed(call)[1])
    return min(times)


def with_peak(call):
    """Return the result, the seconds, and how far resident memory rose."""
    Path("/proc/self/clear_refs").write_text("5")
    before = memory("VmRSS")
    return *timed(call), memory("VmHWM") - before
