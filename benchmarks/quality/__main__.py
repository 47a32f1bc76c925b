"""Run every quality measurement, and print, or write, docs/quality.md's tables and files."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.quality import (
    costly,
    decisions,
    dependent,
    distribution,
    exact,
    modes,
    outcomes,
    predictions,
    scenarios,
    summaries,
)
from benchmarks.reporting import machine, publish, quiet

PARTS = [
    "predictions",
    "outcomes",
    "dependent",
    "totals",
    "scenarios",
    "costly",
    "decisions",
    "summaries",
    "exact",
    "modes",
    "distribution",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="without it, no real posteriors")
    parser.add_argument("--cache", type=Path, help="a folder that keeps sampled draws between runs")
    parser.add_argument("--write", action="store_true", help="update docs/")
    parser.add_argument("--only", nargs="+", choices=PARTS)
    parser.add_argument("--keep-peers", action="store_true", help="reuse their energy distances")
    arguments = parser.parse_args()
    quiet()
    inputs = arguments.posteriordb, arguments.cache
    parts = {
        "predictions": partial(predictions.run, *inputs),
        "outcomes": partial(outcomes.run, *inputs),
        "dependent": dependent.run,
        "totals": dependent.run_totals,
        "scenarios": scenarios.run,
        "costly": partial(costly.run, *inputs),
        "decisions": decisions.run,
        "summaries": summaries.run,
        "exact": exact.run,
        "modes": modes.run,
        "distribution": partial(distribution.run, *inputs, arguments.keep_peers),
    }
    for name in arguments.only or PARTS:
        parts[name](arguments.write)
    hardware = machine("nutpie", "stein-thinning", "kernax", "goodpoints")
    publish("quality.md", "run", hardware, arguments.write)


if __name__ == "__main__":
    main()
