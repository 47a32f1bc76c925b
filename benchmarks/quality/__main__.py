"""Run every quality measurement and print, or write, the tables of docs/quality.md."""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.quality import distribution, exact, modes, outcomes, predictions
from benchmarks.reporting import machine, publish, quiet

PARTS = ["predictions", "outcomes", "exact", "modes", "distribution"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="without it, no real posteriors")
    parser.add_argument("--cache", type=Path, help="a folder that keeps sampled draws between runs")
    parser.add_argument("--write", action="store_true", help="update docs/quality.md")
    parser.add_argument("--only", nargs="+", choices=PARTS)
    arguments = parser.parse_args()
    quiet()
    section = partial(publish, "quality.md", write=arguments.write)
    inputs = arguments.posteriordb, arguments.cache, section
    parts = {
        "predictions": partial(predictions.run, *inputs, arguments.write),
        "outcomes": partial(outcomes.run, *inputs),
        "exact": partial(exact.run, section),
        "modes": partial(modes.run, section),
        "distribution": partial(distribution.run, *inputs),
    }
    for name in arguments.only or PARTS:
        parts[name]()
    section("run", machine("nutpie", "stein-thinning", "kernax", "goodpoints"))


if __name__ == "__main__":
    main()
