"""Name the part of a model that breaks Stein's identities."""

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.weigh import probe_for_wall
from pymc_stein.model.density import OUTSIDE_SUPPORT, Density


def placeholder_density(density: Density) -> str | None:
    """Describe the variables whose log density is not the one that was sampled."""
    if names := [repr(name) for name in density.graphs.placeholders]:
        return f"the log density of {listing(names)} is only a placeholder, as in BART"
    return None


def find_wall(density: Density, sample: Sample) -> str | None:
    """Describe a placeholder, a circular variable, or a wall or jump within the draws' reach."""
    graphs = density.graphs
    if placeholder := placeholder_density(density):
        return placeholder
    if circular := [repr(member.name) for member in graphs.members if member.circular]:
        return f"{listing(circular)} is circular and wraps around"
    sides = probe_for_wall(sample, density.explore, graphs.precision)
    if sides is None:
        return None
    try:
        terms = np.array(density.call(graphs.terms, np.array(sides)))
    except OUTSIDE_SUPPORT:
        return "the model cannot be evaluated beyond a wall"
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(terms[:, 1] - terms[:, 0]), nan=np.inf, posinf=np.inf)
    culprit = graphs.term_names[int(changes.argmax())]
    return f"the density of {culprit!r} {'ends at a wall' if changes.max() == np.inf else 'jumps'}"
