"""Name the part of a model that breaks Stein's identities."""

from functools import partial

import numpy as np

from pymc_stein.alerts import listing
from pymc_stein.core.inputs.sample import Sample
from pymc_stein.core.weigh import gradient_error, probe_for_boundary
from pymc_stein.model.density import OUTSIDE_SUPPORT, Density

_MOST_SUSPECTS = 32  # variables that are tried one by one, once the gradient is known to be wrong


def placeholder_density(density: Density) -> str | None:
    """Describe the variables whose log density is not the one that was sampled."""
    if names := [repr(name) for name in density.graphs.placeholders]:
        return f"the log density of {listing(names)} is only a placeholder, as in BART"
    return None


def wrong_gradient(density: Density, sample: Sample) -> str | None:
    """Describe a gradient that is not the slope of the log density."""
    graphs = density.graphs
    error = partial(gradient_error, sample, density.explore, graphs.precision)
    if error() <= 1:
        return None
    owners = graphs.owners[: graphs.dimension]
    errors = [error(owners == i) for i in range(min(int(owners.max()) + 1, _MOST_SUSPECTS))]
    names = [
        repr(member.name)
        for member, error in zip(graphs.members, errors, strict=False)
        if error > 1
    ]
    return (
        f"the gradient{f' in {listing(names)}' if names else ''} does not match the log density, "
        "as after a slip in a custom Op or a lookup that has no gradient"
    )


def find_boundary(density: Density, sample: Sample) -> str | None:
    """Describe a placeholder, a circular variable, a boundary or jump, or a wrong gradient."""
    graphs = density.graphs
    if placeholder := placeholder_density(density):
        return placeholder
    if circular := [repr(member.name) for member in graphs.members if member.circular]:
        return f"{listing(circular)} is circular and wraps around"
    sides = probe_for_boundary(sample, density.explore, graphs.precision)
    if sides is None:
        return wrong_gradient(density, sample)
    try:
        terms = np.array(density.call(graphs.terms, np.array(sides)))
    except OUTSIDE_SUPPORT:
        return "the model cannot be evaluated beyond a boundary"
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(terms[:, 1] - terms[:, 0]), nan=np.inf, posinf=np.inf)
    culprit = graphs.term_names[int(changes.argmax())]
    return (
        f"the density of {culprit!r} {'ends at a boundary' if changes.max() == np.inf else 'jumps'}"
    )
