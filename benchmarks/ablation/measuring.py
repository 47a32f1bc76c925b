"""Thin each case with the whole method and with each variant, and compare their errors."""

from collections import defaultdict
from contextlib import ExitStack
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks.ablation.cases import FEW
from benchmarks.quality.yardstick import STATISTICS, EnergyDistance, Quantities
from pymc_stein import selection
from pymc_stein.draws.features import Features
from pymc_stein.draws.settings import Settings
from pymc_stein.numerics.runtime import untracked

KEPT, JOINT_REFERENCE = 100, 4000
WHOLE = "the whole method"


class Variant(NamedTuple):
    """`changes` replaces names within `pymc_stein`, in the groups that it can affect."""

    changes: dict
    groups: str = ""  # a part of their names, or several with "|" between

    def affects(self, module):
        return any(name.startswith(module) for name in self.changes)


def judge(reference, kinds):
    """Return a function from kept draws to their errors, by figure."""
    known = {kind: Quantities(compute(reference)) for kind, compute in kinds.items()}
    has_joint = reference.shape[1] <= FEW and "parameters" in kinds
    distance = has_joint and EnergyDistance(reference[:: len(reference) // JOINT_REFERENCE])

    def errors(kept):
        found = {"energy distance": distance(kept)} if distance else {}
        for kind, compute in kinds.items():
            values = compute(kept)
            own = [*known[kind].errors(values), known[kind].ends_error(values)]
            found |= {f"{name} of {kind}": x for name, x in zip(STATISTICS, own, strict=True)}
        return found

    return errors


def selections(sample, debias, variants):
    """Yield each variant's rows. Those steps that a variant leaves alone are not run again."""
    settings = Settings(draws=KEPT, debias=debias)
    weighed = selection.weigh(sample, KEPT, debias, untracked)
    features = Features(weighed[0].sample, weighed[0].weights, True, untracked)
    for name, variant in variants.items():
        changes = dict(variant.changes)
        if not variant.affects("weigh"):
            changes["selection.weigh"] = lambda *_: weighed
            if not variant.affects("draws"):
                changes["selection.Features"] = lambda *_: features
        with ExitStack() as patches:
            for target, value in changes.items():
                patches.enter_context(patch(f"pymc_stein.{target}", value))
            yield name, selection.select(sample, settings, untracked).rows


def measure(case, variants):
    """Return each run's error, by variant and figure."""
    variants = {WHOLE: Variant({})} | {
        name: variant
        for name, variant in variants.items()
        if any(part in case.group for part in variant.groups.split("|"))
    }
    if len(variants) == 1:
        return {}
    results, judged_by = defaultdict(list), None
    for seed in range(case.runs):
        sample, reference, kinds = case.run(seed)
        if reference is not judged_by:
            errors, judged_by = judge(reference, kinds), reference
        for name, rows in selections(sample, case.debias, variants):
            for figure, error in errors(sample.points[rows]).items():
                results[name, figure].append(error)
    return dict(results)


def log_ratio(errors, usual):
    """Return the log of the ratio of two paired totals, and its variance."""
    errors, usual = np.array(errors), np.array(usual)
    terms = errors / errors.mean() - usual / usual.mean()
    return np.log(errors.sum() / usual.sum()), terms.var(ddof=1) / len(terms)


def changes(groups, results):
    """Yield (variant, group, figure, ratio, its log in standard errors), over a group's cases."""
    logs = defaultdict(list)
    for group, own in zip(groups, results, strict=True):
        for (name, figure), errors in own.items():
            if name != WHOLE and any(errors):  # the ends of a switch are always right
                logs[name, group, figure].append(log_ratio(errors, own[WHOLE, figure]))
    for key, pairs in logs.items():
        total, variance = np.sum(pairs, axis=0)
        yield *key, np.exp(total / len(pairs)), total / np.sqrt(variance) if variance else 0.0
