"""Name the part of a model that breaks Stein's identities."""

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.sample import Sample
from pymc_stein.core.weigh.walls import probe
from pymc_stein.model.density import OUTSIDE_SUPPORT, Density


def find_wall(density: Density, sample: Sample) -> str | None:
    """Describe a circular variable, or a wall or jump within the draws' reach."""
    if circular := [repr(member.name) for member in density.members if member.circular]:
        return f"{listing(circular)} is circular and wraps around"
    sides = probe(sample, density.explore, density.precision)
    if sides is None:
        return None
    try:
        terms = np.array(density.terms(*density.split(np.array(sides))))
    except OUTSIDE_SUPPORT:
        return "the model cannot be evaluated beyond a wall"
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(terms[:, 1] - terms[:, 0]), nan=np.inf, posinf=np.inf)
    culprit = density.term_names[int(changes.argmax())]
    return f"the density of {culprit!r} {'ends at a wall' if changes.max() == np.inf else 'jumps'}"
