"""The data that a model's log density depends on."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.pytensorf import extract_obs_data
from pytensor.graph.traversal import ancestors

from pymc_stein.core.types import Array
from pymc_stein.model.compiling import guard, shared_leaves


class Datum(NamedTuple):
    """One array that a trace keeps a copy of."""

    group: str
    name: str
    value: Array
    sources: list[Any]
    """The shared variables that it is computed from."""


def observations(model: pm.Model) -> dict[Any, Any]:
    """Map observed variables to their data.

    In PyMC 5, posterior predictive sampling can append `pm.Data` to `observed_RVs`.
    """
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs if rv in model.rvs_to_values}


def current_data(model: pm.Model, free: Iterable[Any]) -> list[Datum]:
    """Return the data behind the observations and the given free variables."""
    observed, data = observations(model), []
    for rv, value in observed.items():
        try:
            with guard.lock:
                now = np.asarray(extract_obs_data(value))
        except TypeError:  # a symbolic observation, which PyMC does not store either
            continue
        data.append(Datum("observed_data", rv.name, now, shared_leaves([value])))
    used = set(ancestors([*free, *observed, *model.potentials, *observed.values()]))
    for variable in model.data_vars:
        if variable in used:
            sources = shared_leaves([variable])
            now = variable.get_value(borrow=True) if sources else variable.data
            data.append(Datum("constant_data", variable.name, np.asarray(now), sources))
    return data


def dimension_lengths(model: pm.Model, sizes: Mapping[Any, int]) -> dict[Any, Array]:
    """Return values for the shared lengths of the dimensions in `sizes`."""
    return {
        length: np.array(sizes[dim], length.dtype)
        for dim, length in model.dim_lengths.items()
        if dim in sizes and hasattr(length, "get_value")
    }
