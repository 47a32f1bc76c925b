"""Measurements on posteriors that can be sampled exactly: means, boundaries, a focus, and goals."""

import time
from itertools import product

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from benchmarks import models
from benchmarks.quality.targets import CHAINS, DRAWS, SIZE, gaussian, to_posterior
from benchmarks.quality.thinning import thin
from benchmarks.quality.yardstick import LEVELS, Quantities, contrasts
from benchmarks.reporting import save

SEEDS, REFERENCE = range(5), 50_000


def posterior_of(model, points, **derived):
    extra = {k: (("chain", "draw", "i"), v.reshape(CHAINS, DRAWS, -1)) for k, v in derived.items()}
    return to_posterior(model, points.reshape(CHAINS, DRAWS, -1)).assign(extra)


def ratios(known, values, chosen, size=100):
    """Return the mean, sd and cdf ratios over runs, given each run's values and rows."""
    rng = np.random.default_rng(0)
    ours = sum(known.errors(x[rows]) for x, rows in zip(values, chosen, strict=True))
    return ours / sum(known.naive_errors(x, size, rng) for x in values)


def means():
    """Linear regressions with flat priors, whose coefficients have a Student t posterior."""
    rows = []
    for width in (2, 5, 10, 25, 50, 100):
        rng, count = np.random.default_rng(width), 100 + 2 * width
        design = np.column_stack([np.ones(count), rng.normal(2, 1, (count, width - 1))])
        y = rng.normal(design.sum(axis=1))
        model, (fit, (residual,), *_) = (
            models.flat_regression(design, y),
            np.linalg.lstsq(design, y),
        )
        root = np.linalg.cholesky(np.linalg.inv(design.T @ design))
        kept = whole = 0
        for _ in range(20):
            sigma = np.sqrt(residual / rng.chisquare(count - width - 1, (SIZE, 1)))
            beta = fit + sigma * rng.normal(size=(SIZE, width)) @ root.T
            chosen = thin(
                posterior_of(model, np.hstack([beta, np.log(sigma)])), model, draws=100
            ).rows
            errors = (beta - fit) / beta.std(axis=0)
            kept += np.mean(errors[chosen].mean(axis=0) ** 2) / 20
            whole += np.mean(errors.mean(axis=0) ** 2) / 20
        rows.append([width, 1 / kept, 1 / whole, whole / kept])
    return ["coefficients", "equivalent draws of 100 kept", "of all 4000", "ratio"], rows


def boundary():
    """A trend on calendar years with a boundary that cuts its slope's posterior in half."""
    design = np.column_stack([np.ones(60), np.arange(1960.0, 2020)])
    with pm.Model() as model:
        beta = pm.Flat("beta", shape=2)
        pm.Normal("y", design @ beta, observed=np.zeros(60))
        pm.Potential("boundary", pm.math.switch(beta[1] > 0, 0, -np.inf))
    root = np.linalg.cholesky(np.linalg.inv(design.T @ design))

    def draw(seed, size):
        points = np.random.default_rng(seed).normal(size=(size, 2)) @ root.T
        return points * np.sign(points[:, 1:])

    reference, runs, rows = draw(99, REFERENCE), [draw(seed, SIZE) for seed in SEEDS], []
    for size in (100, 300):
        chosen = [thin(posterior_of(model, x), model, draws=size).rows for x in runs]
        kinds = {"predictions": lambda x: x @ design.T, "contrasts": contrasts(reference)}
        for kind, compute in kinds.items():
            known, values = Quantities(compute(reference)), list(map(compute, runs))
            rows.append([size, kind, *ratios(known, values, chosen, size)])
    return ["draws", "quantities", "mean", "sd", "cdf"], rows


def foci(dimension):
    directions = np.random.default_rng(dimension).normal(size=(dimension, 30)) / np.sqrt(dimension)

    def three(x):
        a, b = (x @ directions[:, :2]).T
        return np.column_stack([np.exp(a / 2), x[:, 0] * x[:, 1], np.tanh(b) + x[:, 2] ** 2 / 3])

    return {
        "1 nonlinear scalar": lambda x: three(x)[:, :1],
        "3 nonlinear scalars": three,
        "30 predictions": lambda x: x @ directions,
    }


def normal_runs(dimension, count=5):
    shapes = [(SIZE, dimension)] * count + [(REFERENCE, dimension)]
    *runs, reference = (np.random.default_rng(i).normal(size=s) for i, s in enumerate(shapes))
    return gaussian("", dimension).model, runs, reference


def focus():
    rows = []
    for dimension in (10, 50, 400):
        model, runs, reference = normal_runs(dimension)
        directions = contrasts(reference)

        def rest(x, directions=directions):
            return np.hstack([x[:, :40], directions(x)])

        others = Quantities(rest(reference)), list(map(rest, runs))
        plain = [thin(posterior_of(model, x), model, draws=100).rows for x in runs]
        for name, compute in foci(dimension).items():
            own = Quantities(compute(reference)), list(map(compute, runs))
            posteriors = (posterior_of(model, x, named=compute(x)) for x in runs)
            focused = [thin(draws, model, draws=100, focus="named").rows for draws in posteriors]
            for kind, judged in (("the focus", own), ("the rest", others)):
                for is_focused, chosen in (("yes", focused), ("no", plain)):
                    rows.append([dimension, name, kind, is_focused, *ratios(*judged, chosen)])
    return ["d", "focus", "quantities", "focused", "mean", "sd", "cdf"], rows


def stored():
    """Counts that were simulated before thinning, and what matching them costs the parameters."""
    rows = []
    for dimension, count, has_model in product((1, 3, 10, 30, 100), (4, 30), (True, False)):
        model, runs, reference = normal_runs(dimension, 16)
        slopes = np.random.default_rng(0).normal(0, 0.2 / dimension**0.5, (dimension, count))

        def simulate(x, slopes=slopes):
            rng = np.random.default_rng(list(x[0].tobytes()))
            return rng.negative_binomial(10, 10 / (10 + np.exp(4 + x @ slopes)))

        given = model if has_model else None
        outcomes, matched, alone = list(map(simulate, runs)), [], []
        for x, y in zip(runs, outcomes, strict=True):
            both = posterior_of(model, x, y=y)
            trace = xr.DataTree.from_dict({"posterior": both[["x"]], "predictions": both[["y"]]})
            matched.append(thin(trace, given, draws=100).rows)
            alone.append(thin(both[["x"]], given, draws=100).rows)
        parameters = Quantities(reference[:, :20]), [x[:, :20] for x in runs]
        growth = ratios(*parameters, matched) / ratios(*parameters, alone)
        gains = ratios(Quantities(simulate(reference)), outcomes, matched)
        rows.append([dimension, count, "yes" if has_model else "no", *gains, *growth])
    growths = [f"growth of the parameters' {name}" for name in ("mean", "sd", "cdf")]
    return ["d", "outcomes", "model", "mean", "sd", "cdf", *growths], rows


def goals(goal=1000):
    rows = []
    for dimension, name in [
        (3, None),
        (10, None),
        (50, None),
        (10, "3 nonlinear scalars"),
        (50, "30 predictions"),
    ]:
        model, runs, reference = normal_runs(dimension)
        compute = contrasts(reference) if name is None else foci(dimension)[name]
        known, figures = Quantities(compute(reference)), []
        for x in runs:
            draws, focus = posterior_of(model, x, named=compute(x)), name and "named"
            thin(draws, model, draws=10)
            start = time.perf_counter()
            sized = thin(draws, model, equivalent_draws=goal, focus=focus)
            middle, size = time.perf_counter(), len(sized.rows)
            thin(draws, model, draws=size, focus=focus)
            slowdown = (middle - start) / (time.perf_counter() - middle)
            fewer = thin(draws, model, draws=int(size / 1.2), focus=focus).equivalent_draws
            error = known.errors(compute(x)[sized.rows])[2]
            figures.append([size, sized.equivalent_draws, fewer, error, slowdown])
        size, own, fewer, error, slowdown = np.mean(figures, axis=0)
        measured = np.mean(LEVELS * (1 - LEVELS)) / error
        rows.append([dimension, name or "none", size, own, fewer, measured, slowdown])
    header = ["d", "focus", "draws kept", "own figure", "with a sixth fewer", "by the reference"]
    return [*header, "time over that with the size given"], rows


def worth(runs=30):
    """Errors against the truth, over those of as many independent draws as were claimed."""

    def errors(x, truth):
        ends = [np.quantile(x, [(1 - p) / 2, (1 + p) / 2], axis=0) for p in (0.5, 0.9, 0.95)]
        hdi = np.transpose([az.hdi(column, 0.94) for column in x.T])
        figures = [x.mean(axis=0), x.std(axis=0), *ends, hdi]
        if truth is None:
            return figures
        return np.array(
            [np.mean(((a - b) / truth[1]) ** 2) for a, b in zip(figures, truth, strict=True)]
        )

    rows = []
    cases = [(1, None), (3, None), (10, None), (50, None), (10, "1 nonlinear scalar")]
    for dimension, name in [*cases, (10, "3 nonlinear scalars"), (50, "30 predictions")]:
        model, rng = gaussian("", dimension).model, np.random.default_rng(dimension)
        compute = (lambda x: x[:, :10]) if name is None else foci(dimension)[name]
        reference = compute(rng.normal(size=(8 * REFERENCE, dimension)))
        truth, ours, theirs, claims = errors(reference, None), 0, 0, []
        for _ in range(runs):
            x = rng.normal(size=(SIZE, dimension))
            draws = posterior_of(model, x, named=compute(x))
            kept = thin(draws, model, draws=100, focus=name and "named")
            claims.append(round(kept.equivalent_draws))
            ours += errors(compute(x)[kept.rows], truth)
            others = (rng.choice(reference, claims[-1]) for _ in range(5))
            theirs += np.mean([errors(own, truth) for own in others], axis=0)
        rows.append([dimension, name or "none", np.mean(claims), *ours / theirs])
    header = ["d", "focus", "claimed", "mean", "sd", "50% ends", "90% ends", "95% ends"]
    return [*header, "94% az.hdi"], rows


def run(write):
    for measure in (means, boundary, focus, stored, goals, worth):
        save(measure.__name__, *measure(), write)
