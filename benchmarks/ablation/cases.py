"""The inputs that the method is tuned on, in groups whose figures are averaged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from benchmarks.quality import exact, summaries
from benchmarks.quality.posteriors import all_posteriors
from benchmarks.quality.targets import CHAINS, DRAWS, SIZE, all_targets, to_posterior
from benchmarks.quality.thinning import evaluated
from benchmarks.quality.yardstick import contrasts
from pymc_stein.draws.sample import Predictions, Sample, Table

RUNS, REFERENCE = 20, 20_000
SAMPLED_RUNS = 5  # of Metropolis and ADVI, which are slow to make
FEW, MOST_PARAMETERS = 32, 60
CHAIN = np.repeat(np.arange(CHAINS), DRAWS)


@dataclass
class Case:
    group: str
    name: str
    run: Callable  # seed -> (Sample, reference draws, functions of draws by kind of quantity)
    debias: bool = True
    runs: int = RUNS


def usual_kinds(reference):
    columns = np.unique(np.linspace(0, reference.shape[1] - 1, MOST_PARAMETERS).astype(int))
    return {"parameters": lambda x: x[:, columns], "contrasts": contrasts(reference)}


def without_predictions(sample):
    return replace(sample, predict=lambda _: Predictions())


def posterior_cases(posterior, folder):
    """Each run takes four of twenty chains. They are thinned with the model, or with less."""
    model = posterior.model
    sizes = [int(np.prod(rv.type.shape)) for rv in model.free_RVs]
    scalars = np.repeat(sizes, sizes) == 1

    @cache
    def known():
        reference = posterior.reference(folder)
        kinds = usual_kinds(reference) | {"predictions": posterior.predictions}
        if scalars.any() and not scalars.all():
            kinds["scalars"] = lambda points: points[:, scalars]
        return reference, kinds

    def run(strip, seed):
        chains = np.roll(np.concatenate(posterior.runs(folder)), -seed, axis=0)[:CHAINS]
        return strip(evaluated(to_posterior(model, chains), model)), *known()

    size = "few parameters" if len(scalars) <= FEW else "many parameters"
    yield Case(f"{size}, model", posterior.name, partial(run, lambda sample: sample))
    yield Case(f"{size}, arrays", posterior.name, partial(run, without_predictions))
    bare = partial(run, lambda sample: Sample(sample.points, CHAIN, variables=sample.variables))
    yield Case(f"{size}, no model", posterior.name, bare, debias=False)


def target_case(target):
    def run(seed):
        chains, reference = target.draw(seed)
        sample = evaluated(to_posterior(target.model, chains), target.model)
        return sample, reference, usual_kinds(reference)

    runs = SAMPLED_RUNS if target.name.startswith(("Metropolis", "ADVI")) else RUNS
    return Case("exact draws" if target.clean else "biased draws", target.name, run, runs=runs)


def focus_case(dimension, name):
    compute = exact.foci(dimension)[name]
    reference = np.random.default_rng(RUNS).normal(size=(REFERENCE, dimension))
    kinds = {"focus": compute}

    def run(seed):
        points = np.random.default_rng(seed).normal(size=(SIZE, dimension))
        logp = -(points**2).sum(axis=1) / 2
        return Sample(points, CHAIN, -points, logp, focus=Table(compute(points))), reference, kinds

    return Case("a focus", f"{name}, d = {dimension}", run)


def switches_case(count):
    """Each coefficient is switched in or out, often along with the one before it."""

    flips = np.r_[0.5, np.full(count - 1, 0.3)]

    def draw(seed, size):
        rng = np.random.default_rng(seed)
        is_in = np.logical_xor.accumulate(rng.random((size, count)) < flips, axis=1)
        return np.hstack([rng.normal(is_in), is_in])

    reference = draw(RUNS, REFERENCE)
    kinds = {
        "effects": lambda x: x[:, :count] * x[:, count:],
        "two switches at once": lambda x: x[:, count:-1] * x[:, count + 1 :],
    }

    def run(seed):
        points = draw(seed, SIZE)
        scores = points[:, count:] - points[:, :count]
        changes = np.abs(np.diff(points[:, count:])).sum(axis=1)
        logp = -(scores**2).sum(axis=1) / 2 + changes * np.log(0.3 / 0.7)
        as_with_a_model = {"unordered": np.ones(count, bool), "describe_obstacle": lambda _: None}
        return Sample(points, CHAIN, scores, logp, **as_with_a_model), reference, kinds

    return Case("discrete variables", f"{count} switches", run)


def gaussian_case(group, name, precision, kinds, spoil=lambda x: x):
    """`spoil` turns exact draws into those that are thinned."""
    root = np.linalg.inv(np.linalg.cholesky(precision))

    def draw(seed, size):
        return np.random.default_rng(seed).normal(size=(size, len(root))) @ root

    @cache
    def known():
        reference = draw(RUNS, REFERENCE)
        return reference, kinds(reference)

    def run(seed):
        points = spoil(draw(seed, SIZE))
        scores = -points @ precision
        return Sample(points, CHAIN, scores, (points * scores).sum(axis=1) / 2), *known()

    return Case(group, name, run)


def wide_case(name, scales, width=600):
    """A regression too wide to whiten, with one observation for each scale of input."""
    design = scales[:, None] * np.random.default_rng(0).normal(size=(len(scales), width))

    def kinds(reference):
        return usual_kinds(reference) | {"predictions": lambda x: x @ design.T}

    precision = np.eye(width) + design.T @ design
    return gaussian_case(f"{width} parameters, {name}", "regression", precision, kinds)


def deterministic_case(width=10, observations=600):
    """A regression's trace that holds its fitted values too, thinned without the model."""
    design = np.random.default_rng(0).normal(1, 1, (observations, width))
    root = np.linalg.inv(np.linalg.cholesky(design.T @ design))

    def draw(seed, size):
        beta = np.random.default_rng(seed).normal(size=(size, width)) @ root
        return np.hstack([beta, beta @ design.T])

    reference = draw(RUNS, REFERENCE)
    directions = contrasts(reference[:, :width])
    kinds = {
        "parameters": lambda x: x[:, :width],
        "contrasts": lambda x: directions(x[:, :width]),
        "predictions": lambda x: x[:, width::10],
    }
    variables = np.repeat([0, 1], [width, observations])

    def run(seed):
        return Sample(draw(seed, SIZE), CHAIN, variables=variables), reference, kinds

    return Case(f"{observations} fitted values, no model", "regression", run, debias=False)


def burn_in_case(width=10, freedom=5):
    """Chains drift in from 30 sd off, through Student t tails where the scores are small."""
    reference = np.random.default_rng(RUNS).standard_t(freedom, (REFERENCE, width))
    kinds = usual_kinds(reference)

    def run(seed):
        x = np.random.default_rng(seed).standard_t(freedom, (SIZE, width))
        x += np.maximum(30 - np.arange(SIZE) % DRAWS / 5, 0)[:, None]
        logp = -(freedom + 1) / 2 * np.log(freedom + x**2).sum(axis=1)
        return Sample(x, CHAIN, -(freedom + 1) * x / (freedom + x**2), logp), reference, kinds

    return Case("burn-in, heavy tails", "Student t", run)


def named_case(width=150):
    """The model names two nonlinear quantities."""

    def named(x):
        return np.column_stack(list(summaries.nonlinear(x).values()))

    case = gaussian_case(
        "two Deterministics", "normal", np.eye(width), lambda _: {"Deterministics": named}
    )

    def run(seed):
        sample, *known = case.run(seed)
        return replace(sample, deterministics=Table(named(sample.points))), *known

    return replace(case, run=run)


def stored_case(width=10, count=20):
    """The trace stores outcomes. Their noise is read off far digits, so that it can be judged."""

    def outcomes(x):
        return x[:, :1] + np.sin(1e6 * x[:, 1:2] * np.sqrt(np.arange(2, count + 2)))

    case = gaussian_case(
        "stored predictions", "normal", np.eye(width), lambda _: {"outcomes": outcomes}
    )

    def run(seed):
        sample, *known = case.run(seed)
        return replace(sample, outcomes=Table(outcomes(sample.points))), *known

    return replace(case, run=run)


def focus_and_named_case(name):
    """The model names 100 products, and the user asks for something else."""
    case = focus_case(50, name)

    def run(seed):
        sample, *known = case.run(seed)
        products = [sample.points * np.roll(sample.points, lag, axis=1) for lag in (1, 2)]
        return replace(sample, deterministics=Table(np.hstack(products))), *known

    return replace(case, group="a focus and Deterministics", run=run)


def long_vector_case(width=100):
    """The logs of exponential rates, whose summaries nobody names."""

    def draw(seed, size):
        return np.log(np.random.default_rng(seed).exponential(size=(size, width)))

    reference = draw(RUNS, REFERENCE)
    kinds = {
        "the maximum": lambda x: np.exp(x).max(axis=1, keepdims=True),
        "the sum": lambda x: np.exp(x).sum(axis=1, keepdims=True),
    }

    def run(seed):
        x = draw(seed, SIZE)
        return Sample(x, CHAIN, 1 - np.exp(x), (x - np.exp(x)).sum(axis=1)), reference, kinds

    return Case("a long vector", "skewed", run)


def hard_cases():
    """Each has a fault that one rule of the weighing is there for."""

    def first_three(_):
        return {"those parameters": lambda x: x[:, :3]}

    def total(_):
        return {"their sum": lambda x: x.sum(axis=1, keepdims=True)}

    def three_off(x):
        return x + 0.5 * (np.arange(x.shape[1]) < 3)

    def mean_field(x):
        return x @ np.linalg.cholesky(correlated) / np.sqrt(correlated.diagonal())

    correlated = np.linalg.inv(0.04 + 0.96 * np.eye(40))
    yield gaussian_case("3 of 100 biased", "normal", np.eye(100), first_three, three_off)
    yield burn_in_case()
    yield gaussian_case("all 1 sd off", "normal", np.eye(10), usual_kinds, lambda x: x + 1)
    yield gaussian_case("mean-field draws", "normal", correlated, total, mean_field)


def all_cases(posteriordb, folder):
    posteriors = all_posteriors(posteriordb)
    cases = [
        wide_case("5 narrow directions", np.full(5, 4)),
        wide_case("20 graded directions", np.geomspace(0.03, 3, 20)),
        deterministic_case(),
    ]
    cases += [case for p in posteriors if not p.held_out for case in posterior_cases(p, folder)]
    left_out = {p.name for p in posteriors} | {"Gaussian 300"}
    cases += [target_case(t) for t in all_targets(posteriordb, folder) if t.name not in left_out]
    cases += [focus_case(d, name) for d in (10, 50) for name in exact.foci(d)]
    return [
        *cases,
        switches_case(5),
        switches_case(20),
        named_case(),
        stored_case(),
        *map(focus_and_named_case, exact.foci(50)),
        long_vector_case(),
        *hard_cases(),
    ]
