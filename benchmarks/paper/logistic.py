"""Cross-validated AUC of Bayesian logistic regression on five UCI sets."""

from collections import defaultdict
from itertools import product

import jax.numpy as jnp
import numpy as np
import pymc as pm
from scipy.special import expit
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold

from benchmarks import models
from benchmarks.paper.common import METHODS, thin
from benchmarks.paper.samplers import SAMPLERS, sample
from benchmarks.reporting import save

SIZES, CHAINS = (50, 100, 300), 4
COLUMNS = [*METHODS, "naive"]

# The paper's mean AUCs, plain then regularized, at each size.
PAPER = {
    ("Breast Wisconsin", "NUTS"): [0.88, 0.96, 0.91, 0.96, 0.93, 0.96],
    ("Diabetes", "NUTS"): [0.52, 0.50, 0.52, 0.55, 0.53, 0.57],
    ("Haberman", "NUTS"): [0.51, 0.53, 0.54, 0.58, 0.53, 0.58],
    ("Liver", "NUTS"): [0.53, 0.69, 0.56, 0.70, 0.61, 0.70],
    ("Sonar", "NUTS"): [0.80, 0.81, 0.81, 0.82, 0.81, 0.81],
    ("Breast Wisconsin", "MALA"): [0.68, 0.93, 0.72, 0.93, 0.72, 0.88],
    ("Diabetes", "MALA"): [0.51, 0.48, 0.53, 0.51, 0.53, 0.56],
    ("Haberman", "MALA"): [0.52, 0.60, 0.53, 0.58, 0.55, 0.61],
    ("Liver", "MALA"): [0.54, 0.70, 0.55, 0.69, 0.57, 0.62],
    ("Sonar", "MALA"): [0.80, 0.80, 0.80, 0.80, 0.81, 0.80],
}


def log_density(beta, design, labels):
    logits = design @ beta
    return jnp.sum(labels * logits - jnp.logaddexp(0, logits)) - 1.5 * jnp.log1p(beta**2 / 2).sum()


def subsets(draws, model):
    """Yield (size, method, draws kept), skipping sizes that a stuck run cannot fill."""
    flat = draws.reshape(-1, draws.shape[-1])
    yield None, "all", flat
    distinct = len(np.unique(flat, axis=0))
    for size, method in product(SIZES, COLUMNS):
        if method != "anchored" or size <= distinct:
            yield size, method, thin(draws, model, size, method)


def cross_validate(name, effort):
    """Return {(sampler, size, method): mean AUC at the best step size}."""
    features, labels = models.read_uci(name)
    model, design = (
        models.logistic(features, labels),
        np.column_stack([np.ones(len(labels)), features]),
    )
    runs = [*product(SAMPLERS, effort.logistic_steps), ("tuned NUTS", 0.0)]
    aucs, folds = defaultdict(list), StratifiedKFold(effort.folds, shuffle=True, random_state=0)
    for seed, (train, test) in enumerate(folds.split(design, labels)):
        pm.set_data({"design": design[train], "labels": labels[train]}, model=model)
        starts = np.random.default_rng(seed).normal(size=(CHAINS, design.shape[1]))
        for sampler, step in runs:
            # MALA's step is the square of a leapfrog step, halved.
            step_size, data = (
                step**2 / 2 if sampler == "MALA" else step,
                (design[train], labels[train]),
            )
            draws = sample(
                sampler, log_density, starts, effort.logistic_length, step_size, seed, data
            )
            for size, method, kept in subsets(draws, model):
                predicted = expit(design[test] @ kept.T).mean(axis=1)
                aucs[sampler, size, method, step].append(roc_auc_score(labels[test], predicted))
    best = {}
    for (*key, _), values in aucs.items():
        if len(values) == effort.folds:
            best[tuple(key)] = max(np.mean(values), best.get(tuple(key), 0))
    return best


def logistic_regression(effort, figures):
    rows = []
    for name in models.UCI_SETS:
        best = cross_validate(name, effort)
        for sampler, (i, size) in product([*SAMPLERS, "tuned NUTS"], enumerate(SIZES)):
            paper = PAPER.get((name, sampler), [None] * 6)[2 * i : 2 * i + 2]
            ours = [best.get((sampler, size, method)) for method in COLUMNS]
            values = [*paper, *ours, best[sampler, None, "all"]]
            rows.append([name, sampler, size, *("" if v is None else f"{v:.2f}" for v in values)])
    header = ["data", "sampler", "m", "paper: stein", "paper: regularized", *COLUMNS, "all draws"]
    save("paper_logistic", header, rows, figures.write)
    return ("[The AUCs](results/paper_logistic.csv) are for m = 50, 100 and 300.",)
