"""The tables and CSV files under docs/ that the benchmarks own."""

import csv
import logging
import platform
import re
import warnings
from importlib.metadata import version
from numbers import Integral
from pathlib import Path

import numpy as np
import psutil

DOCS = Path(__file__).parents[1] / "docs"


def quiet():
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.simplefilter("ignore")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def geometric_mean(values):
    return np.exp(np.log(values).mean(axis=0))


def machine(*packages):
    cpuinfo = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", *packages))
    return (
        f"{found[1] if found else platform.processor()}, {psutil.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB; Python {platform.python_version()}, "
        f"{versions}."
    )


def publish(page, section, text, write):
    """Print `text`; with `write`, also put it between the section's markers in a docs page."""
    print(f"\n## {section}\n\n{text}", flush=True)
    if write:
        start, end = f"<!-- {section} -->", f"<!-- end of {section} -->"
        before, rest = (DOCS / page).read_text().split(start)
        (DOCS / page).write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.split(end)[1]}")


def save(name, header, rows, write):
    """Print a table; with `write`, also store it in docs/results. Figures get three digits."""
    rows = [list(map(_rounded, row)) for row in rows]
    print(f"\n## {name}\n\n{table(header, rows)}", flush=True)
    if write:
        with (DOCS / "results" / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header, *rows])


def _rounded(value):
    if isinstance(value, str | Integral):
        return value
    return "" if np.isnan(value) else np.format_float_positional(value, 3, False, False, "-")


def fill_last_column(page, cells):
    """Rewrite the last cell of each table row whose first cell is a key of `cells`."""
    text = (DOCS / page).read_text()
    for name, cell in cells.items():
        pattern = rf"^(\| {re.escape(name)} \|.*\| )[^|]*\|$"
        text, count = re.subn(pattern, rf"\g<1>{cell} |", text, flags=re.MULTILINE | re.IGNORECASE)
        if count != 1:
            raise ValueError(f"{page} must have one row for {name!r}, but has {count}.")
    (DOCS / page).write_text(text)
