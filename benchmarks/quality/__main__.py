"""Run every quality measurement and print, or write, the tables of docs/quality.md."""

import argparse
import time
from functools import partial
from pathlib import Path

from benchmarks.quality import distribution, exact, predictions
from benchmarks.reporting import machine, publish, quiet


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path, nargs="?", help="without it, no real posteriors")
    parser.add_argument("--cache", type=Path, help="a folder that keeps sampled draws between runs")
    parser.add_argument("--write", action="store_true", help="update docs/quality.md")
    arguments = parser.parse_args()
    quiet()
    section, start = partial(publish, "quality.md", write=arguments.write), time.time()
    predictions.run(arguments.posteriordb, arguments.cache, section, arguments.write)
    exact.run(section)
    distribution.run(arguments.posteriordb, arguments.cache, section)
    hardware = machine("nutpie", "stein-thinning", "kernax", "goodpoints")
    section("run", f"{(time.time() - start) / 60:.0f} minutes on {hardware}")


if __name__ == "__main__":
    main()
