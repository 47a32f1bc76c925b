"""Rerun the paper's experiments and print, or write, docs/paper.md's tables and figures."""

import argparse
import time

from benchmarks.paper.common import FULL, QUICK, Figures
from benchmarks.paper.exact import more_modes, pathology_one, pathology_two
from benchmarks.paper.laplacian_operator import laplacian_operator
from benchmarks.paper.logistic import logistic_regression
from benchmarks.paper.mcmc import entropy_weights, mixtures
from benchmarks.reporting import machine, publish, quiet, table

EXPERIMENTS = [
    pathology_one,
    pathology_two,
    more_modes,
    mixtures,
    entropy_weights,
    logistic_regression,
    laplacian_operator,
]


def describe(effort, minutes):
    rows = [
        ["Runs on exact draws", "100", effort.exact_runs],
        ["Runs for each point of the KSD curve", "30", effort.curve_runs],
        ["Runs on MCMC draws", "20", effort.mcmc_runs],
        ["Iterations of each chain", "100,000", f"{effort.mcmc_length:,}"],
        ["Dimensions", "not in the text", ", ".join(map(str, effort.dimensions))],
        ["Logistic: folds x repetitions", "10 x 10", f"{effort.folds} x 1"],
        [
            "Logistic: chains x iterations",
            "48 x 10,000 or 100,000",
            f"4 x {effort.logistic_length:,}",
        ],
        [
            "Logistic: leapfrog step sizes",
            "four, not given",
            ", ".join(map(str, effort.logistic_steps)),
        ],
    ]
    return f"{table(['', 'paper', 'here'], rows)}\n\n{minutes:.0f} minutes on {machine('blackjax')}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few runs and short chains")
    parser.add_argument("--write", action="store_true", help="update docs/paper.md and its figures")
    arguments = parser.parse_args()
    quiet()
    effort, figures, start = (
        QUICK if arguments.quick else FULL,
        Figures(arguments.write),
        time.time(),
    )
    for experiment in EXPERIMENTS:
        text = "\n\n".join(experiment(effort, figures))
        publish("paper.md", experiment.__name__, text, arguments.write)
    publish("paper.md", "run", describe(effort, (time.time() - start) / 60), arguments.write)


if __name__ == "__main__":
    main()
