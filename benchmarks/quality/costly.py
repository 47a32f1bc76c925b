"""`mcse`, `emulate` and `keep=` on a user's own functions of real posteriors."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

import pymc_stein
from benchmarks.quality import posteriors
from benchmarks.quality.functions import AWKWARD, SMOOTH
from benchmarks.quality.targets import DRAWS, SIZE, stan_chains, to_posterior
from benchmarks.quality.yardstick import Quantities
from benchmarks.reporting import geometric_mean, publish, save, table

STAN_DRAWS = {
    "kilpisjarvi": "kilpisjarvi_mod-kilpisjarvi",
    "kidscore": "kidiq-kidscore_momhsiq",
    "arK": "arK-arK",
    "eight schools": "eight_schools-eight_schools_noncentered",
    "diamonds": "diamonds-diamonds",
}
BY_NUTS = ["12 groups", "saturating response", "breast cancer", "horseshoe", "radon"]
FUNCTIONS = SMOOTH | AWKWARD
KEPT = 100
FIGURES = ["mean", "sd", "lower", "upper"]
TAILS = [0.01, 0.05, 0.95, 0.99]
TAILS_FROM = ["emulated", "evenly spaced, emulated", "thinned alone"]
BARS = ["no bar", "bar / error", "mean's bar / independent"]
EXACT = 1e-4  # of the baseline's squared error; less would swamp a geometric mean


@dataclass
class Case:
    name: str
    model: pm.Model
    runs: np.ndarray
    """Shaped (run, chain, draw, d), in unconstrained space."""
    reference: np.ndarray

    def values(self, points, run):
        """Apply each function to the parameters, in an order that is drawn anew for each run."""
        z = (points - self.reference.mean(axis=0)) / self.reference.std(axis=0)
        z = z[:, np.random.default_rng(run).permutation(z.shape[1])]
        rng = np.random.default_rng([run, len(points)])
        return {name: function(z, rng) for name, function in FUNCTIONS.items()}


def cases(posteriordb, cache):
    for posterior in [*posteriors.all_posteriors(posteriordb), posteriors.poisson_groups(147)]:
        if posterior.name in STAN_DRAWS:
            chains = stan_chains(posteriordb, STAN_DRAWS[posterior.name], posterior.model)
            runs = np.array([np.roll(chains, -2 * run, axis=0)[:4] for run in range(5)])
        elif posterior.name in [*BY_NUTS, "Poisson, 147 groups"]:
            runs = posterior.runs(cache)
        else:
            continue
        yield Case(posterior.name, posterior.model, runs, posterior.reference(cache))


def rows_of(thinned):
    record = thinned.stein_diagnostics
    return (record["source_chain"] * DRAWS + record["source_draw"]).values[0]


def figures(values):
    return np.array([values.mean(-1), values.std(-1), *np.quantile(values * 1.0, TAILS[1:3], -1)])


def measure(case, run):
    """Yield each function's name, and what was found for it on one run."""
    idata = to_posterior(case.model, case.runs[run])
    on_run = case.values(case.runs[run].reshape(SIZE, -1), run)
    on_reference = case.values(case.reference, run)

    def given(rows):
        return xr.Dataset({k: (("chain", "draw"), x[None, rows]) for k, x in on_run.items()})

    thinned = pm.stein_thin(idata, case.model, draws=KEPT, progressbar=False)
    rows = rows_of(thinned)
    errors = pymc_stein.mcse(given(rows), thinned, idata, progressbar=False)
    emulated = pymc_stein.emulate(given(rows), thinned, idata, progressbar=False)
    spaced = np.arange(run, SIZE, SIZE // KEPT)
    evenly = to_posterior(case.model, case.runs[run].reshape(1, SIZE, -1)[:, spaced])
    evenly_emulated = pymc_stein.emulate(given(spaced), evenly, idata, progressbar=False)

    for name, values in on_run.items():
        tails = np.quantile(values * 1.0, TAILS)
        subsets = values.reshape(KEPT, -1).T
        independent = np.random.default_rng(0).choice(on_reference[name], (400, KEPT))
        estimates = [emulated[name].values, evenly_emulated[name].values, values[rows]]
        found = {
            "error": errors.loc[name, FIGURES].to_numpy() - figures(on_reference[name]),
            "bar": errors.loc[name, [f"mcse_{figure}" for figure in FIGURES]].to_numpy(),
            "independent": figures(independent).std(axis=1),
            "is real": values.dtype.kind == "f",
            "R2": emulated[name].attrs["held_out_r2"],
            "baseline": np.mean((np.quantile(subsets * 1.0, TAILS, axis=1).T - tails) ** 2, axis=0),
            "tails": [(np.quantile(x * 1.0, TAILS) - tails) ** 2 for x in estimates],
        }
        yield name, found


def summarised(runs):
    """Return a row of figures for one function of one posterior."""
    found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    bar = np.ma.masked_invalid(found["bar"])  # an infinite one would cover anything
    error = np.ma.masked_array(found["error"], bar.mask)
    covered = np.mean(abs(error) <= 2 * bar, axis=0).filled(np.nan)
    errors = np.sqrt(np.mean(error**2, axis=0)).filled(0)
    bars = np.sqrt(np.mean(bar**2, axis=0)).filled(0)
    baseline = found["baseline"].mean(axis=0)
    tails = np.full(len(TAILS_FROM), np.nan)
    if found["is real"].all():  # a quantile that sits on an atom has no error, and so no ratio
        ratios = found["tails"].mean(axis=0)[:, baseline > 0] / baseline[baseline > 0]
        tails = np.maximum(ratios.mean(axis=1), EXACT)
    bar_over_error = geometric_mean((bars / np.where(errors > 0, errors, np.nan))[errors > 0])
    of_independent = np.mean(bar[:, 0]) / np.mean(found["independent"][:, 0])
    withheld = np.ma.getmaskarray(bar).mean()
    return [np.median(found["R2"]), *covered, withheld, bar_over_error, of_independent, *tails]


def topped_up(case):
    """Return the errors of 100 draws topped up to 200, over those of a fresh 200."""
    known = Quantities(case.reference)
    errors = []
    for points in case.runs:
        idata = to_posterior(case.model, points)
        options = {"model": case.model, "progressbar": False}
        first = pm.stein_thin(idata, draws=KEPT, **options)
        results = [pm.stein_thin(idata, draws=2 * KEPT, keep=x, **options) for x in (first, None)]
        errors.append([known.errors(points.reshape(SIZE, -1)[rows_of(x)]) for x in results])
    kept, fresh = np.mean(errors, axis=0)
    return kept / fresh


def run(posteriordb, cache, write):
    rows, top_ups = [], []
    for case in cases(posteriordb, cache):
        by_function = defaultdict(list)
        for number in range(len(case.runs)):
            for name, found in measure(case, number):
                by_function[name].append(found)
        width = case.reference.shape[1]
        rows += [[case.name, width, name, *summarised(x)] for name, x in by_function.items()]
        top_ups.append([case.name, width, *topped_up(case)])
    header = ["R2", *(f"covered, {x}" for x in FIGURES), *BARS]
    save("costly", ["posterior", "d", "function", *header, *TAILS_FROM], rows, write)
    save("top_up", ["posterior", "d", "mean", "sd", "cdf"], top_ups, write)
    publish("quality.md", "costly", _by_kind(rows), write)


def _by_kind(rows):
    def line(label, names):
        own = np.array([row[3:] for row in rows if row[2] in names])
        covered = np.array([np.nanmean([x[4:8] for x in rows if x[2] == n], axis=0) for n in names])
        ratios = np.exp(np.nanmean(np.log(own[:, 6:]), axis=0))
        tails = ["" if np.isnan(x) else "< 0.001" if x < 1e-3 else f"{x:.3f}" for x in ratios[2:]]
        coverage = f"{covered.mean():.0%} ({covered.min():.0%})"
        return [
            label,
            f"{np.median(own[:, 0]):.2f}",
            coverage,
            f"{own[:, 5].mean():.0%}",
            *(f"{x:.2f}" for x in ratios[:2]),
            *tails,
        ]

    lines = [line("smooth", SMOOTH), line("awkward", AWKWARD)]
    header = ["functions", "R²", "covered", *BARS]
    return table([*header, *(f"tails: {name}" for name in TAILS_FROM)], lines)
