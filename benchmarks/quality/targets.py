"""The quality benchmark's targets: a model, 4,000 input draws and 6,000 reference draws.

Draws are arrays in unconstrained space, with columns in the order of the model's free
variables. Every transform here is a log, so the yardstick does not lean on the package.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr

from benchmarks import models

CHAINS, DRAWS, REFERENCE = 4, 1000, 6000
SIZE = CHAINS * DRAWS


@dataclass
class Target:
    name: str
    model: pm.Model
    draw: Callable  # seed -> (input draws, reference draws)
    clean: bool = True


def stored(folder, name, compute):
    """Keep sampled draws in `folder`, if there is one, for the next run."""
    if folder is None:
        return compute()
    path = folder / f"{name}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path, compute())
    return np.load(path)


def to_points(model, posterior):
    columns = []
    for rv in model.free_RVs:
        values = np.asarray(posterior[rv.name])
        values = values.reshape(*values.shape[:2], -1)
        columns.append(values if model.rvs_to_transforms[rv] is None else np.log(values))
    return np.concatenate(columns, axis=-1)


def to_posterior(model, points):
    """Turn (chain, draw, d) unconstrained points into a posterior Dataset."""
    variables, start = {}, 0
    for rv in model.free_RVs:
        shape = rv.type.shape
        stop = start + int(np.prod(shape))
        values = points[..., start:stop].reshape(*points.shape[:2], *shape)
        dims = ("chain", "draw", *(f"{rv.name}_dim_{i}" for i in range(len(shape))))
        variables[rv.name] = dims, values if model.rvs_to_transforms[rv] is None else np.exp(values)
        start = stop
    return xr.Dataset(variables)


def exact(name, model, sample, biased_sample=None):
    def draw(seed):
        rng = np.random.default_rng(seed)
        points = (biased_sample or sample)(rng, SIZE)
        return points.reshape(CHAINS, DRAWS, -1), sample(rng, REFERENCE)

    return Target(name, model, draw, clean=biased_sample is None)


def from_ten_chains(name, model, get_chains):
    """Each seed takes four chains as the input and the other six as the reference."""
    get_chains = functools.cache(get_chains)

    def draw(seed):
        chains = np.roll(get_chains(), -2 * seed - seed // 5, axis=0)
        return chains[:CHAINS], np.concatenate(chains[CHAINS:])

    return Target(name, model, draw)


def stan_chains(folder, posterior, model):
    chains = models.read_posteriordb(folder, "draws", posterior)

    def variable(name):
        keys = [key for key in chains[0] if key.split("[")[0] == name]
        return np.array([[chain[key] for key in keys] for chain in chains]).transpose(0, 2, 1)

    values = {rv.name: variable(rv.name) for rv in model.free_RVs if rv.name != "z"}
    if "z" in model:
        values["z"] = (variable("theta") - values["mu"]) / values["tau"]
    return to_points(model, values)


def nuts_chains(model):
    idata = pm.sample(model=model, chains=10, random_seed=0, target_accept=0.9, progressbar=False)
    return to_points(model, idata.posterior)


def real_targets(folder, cache):
    for name, build, data, posterior in [
        ("kilpisjarvi", models.kilpisjarvi, "kilpisjarvi_mod", "kilpisjarvi"),
        ("kidscore", models.kidscore, "kidiq", "kidscore_momhsiq"),
        ("arK", models.lagged_regression, "arK", "arK"),
        ("eight schools", models.eight_schools, "eight_schools", "eight_schools_noncentered"),
        ("diamonds", models.diamonds, "diamonds", "diamonds"),
    ]:
        model = build(models.read_posteriordb(folder, "data", data))
        chains = stan_chains(folder, f"{data}-{posterior}", model)
        yield from_ten_chains(name, model, chains.copy)
    features, labels = models.read_uci("Breast Wisconsin")
    for name, model in [
        ("breast cancer", models.logistic(models.standardized(features), labels)),
        ("radon", models.radon(models.read_posteriordb(folder, "data", "radon_mn"))),
    ]:
        chains = partial(stored, cache, name, partial(nuts_chains, model))
        yield from_ten_chains(name, model, chains)


def gaussian(name, dimension, biased_sample=None):
    with pm.Model() as model:
        pm.Normal("x", shape=dimension)
    return exact(name, model, lambda rng, size: rng.normal(size=(size, dimension)), biased_sample)


def sample_funnel(rng, size):
    log_variance = rng.normal(0, 1.5, (size, 1))
    return np.hstack([log_variance, np.exp(log_variance / 2) * rng.normal(size=(size, 9))])


def synthetic_targets():
    for dimension in (2, 10, 50, 300):
        yield gaussian(f"Gaussian {dimension}", dimension)
    yield exact("funnel", models.funnel(10), sample_funnel)
    for name, mixture in [
        ("20/80 mixture", models.two_modes(3, 0.2)),
        ("50/50 mixture", models.two_modes(2, 0.5)),
        ("four modes", models.four_modes(10)),
    ]:
        yield exact(name, mixture.model(), mixture.sample)


def sample_with_burn_in(start, rng, size):
    """The first tenth of each chain drifts in from `start` sd off in every coordinate."""
    points = rng.normal(size=(CHAINS, size // CHAINS, 10))
    burn_in = points.shape[1] // 10
    points[:, :burn_in] += np.linspace(start, 0, burn_in, endpoint=False)[:, None]
    return points


def sample_unadjusted_langevin(rng, size, step=0.8):
    """On a standard normal this step inflates the variance by 1 / (1 - step / 2)."""
    points = rng.normal(size=(size, 10))
    for t in range(1, size):
        points[t] = (1 - step) * points[t - 1] + np.sqrt(2 * step) * points[t]
    return points


def sample_metropolis(model, seed):
    with model:
        idata = pm.sample(
            DRAWS - 250,
            tune=250,
            chains=CHAINS,
            cores=1,
            step=pm.Metropolis(),
            discard_tuned_samples=False,
            compute_convergence_checks=False,
            random_seed=seed,
            progressbar=False,
        )
    parts = [to_points(model, group) for group in (idata.warmup_posterior, idata.posterior)]
    return np.concatenate(parts, axis=1)


def sample_advi(model, seed):
    fit = pm.fit(30_000, model=model, random_seed=seed, progressbar=False)
    return to_points(model, fit.sample(SIZE, random_seed=seed).posterior)


def resampled(target, sampler_name, sampler, cache):
    name = f"{sampler_name}, {target.name}"

    def draw(seed):
        points = stored(cache, f"{name} {seed}", partial(sampler, target.model, seed))
        return points.reshape(CHAINS, DRAWS, -1), target.draw(seed)[1]

    return Target(name, target.model, draw, clean=False)


def biased_targets(clean, cache):
    yield gaussian("shifted and wide", 10, lambda rng, size: rng.normal(0.3, 1.3, (size, 10)))
    for start in (5, 10):
        yield gaussian(f"burn-in from {start} sd", 10, partial(sample_with_burn_in, start))
    mixture = models.two_modes(3, 0.2)

    def stuck(rng, size):
        return mixture.sample(rng, size, modes=np.repeat([0, 1], size // 2))

    yield exact("stuck chains", mixture.model(), mixture.sample, stuck)
    yield gaussian("unadjusted Langevin", 10, sample_unadjusted_langevin)
    for target in clean:
        if target.name in ("eight schools", "arK"):
            yield resampled(target, "Metropolis", sample_metropolis, cache)
            yield resampled(target, "ADVI", sample_advi, cache)


def all_targets(posteriordb=None, cache=None):
    clean = [*(real_targets(posteriordb, cache) if posteriordb else []), *synthetic_targets()]
    return [*clean, *biased_targets(clean, cache)]
