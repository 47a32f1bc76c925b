"""Write the thinned trace and its diagnostics group, and read that group back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_stein.alerts import listing, warn
from pymc_stein.core.numerics.memory import describe_bytes, fits_in_memory
from pymc_stein.internals.of_xarray import is_in_memory
from pymc_stein.traces.containers import Container
from pymc_stein.traces.formats import DIAGNOSTICS, FORMAT_VERSION, read_current_groups
from pymc_stein.traces.trace import Located, Trace

FOCUS_SEPARATOR = ", "  # netCDF would turn a list of one name into a string
_ROOM_TO_WORK = 2  # times a group's size; reading it may take a copy


def subset_groups(trace: Trace, rows: NDArray) -> dict[str, xr.Dataset]:
    """Keep `rows` of every group that follows the posterior's draws, and the other groups whole."""
    groups = {}
    left_out = []
    for name, dataset in trace.groups.items():
        if name.startswith(("warmup_", "_warmup")) or name == DIAGNOSTICS or _is_smc(name, dataset):
            continue
        if not trace.follows_posterior(name):
            groups[name] = dataset
        elif (located := trace.locate(name, rows)) is not None:
            groups[name] = _subset(located, len(rows))
            left_out += [f"{name}.{var}" for var in dataset.data_vars if not located.has(var)]
        else:
            left_out.append(name)
    for name, dataset in list(groups.items()):
        variables = dataset.variables.values()
        unread = sum(variable.nbytes for variable in variables if not is_in_memory(variable))
        if fits_in_memory(_ROOM_TO_WORK * unread):
            # The source may be closed, deleted or overwritten by this very result.
            groups[name] = dataset.compute().drop_encoding() if unread else dataset.copy()
        else:
            del groups[name]
            warn(
                f"The group {name!r} is left out of the result: its {describe_bytes(unread)} are "
                "too large to load. It stays in the source, so do not save the result over that."
            )
    if left_out:
        warn(
            f"Left out of the result, for not covering all chosen draws: {listing(left_out)}. "
            "If you need them, compute them again from the thinned trace."
        )
    return groups


def _is_smc(name: str, dataset: xr.Dataset) -> bool:
    """SMC reports on its stages, which PyMC 5 labels as draws."""
    return name == "sample_stats" and "log_marginal_likelihood" in dataset


def _subset(located: Located, size: int) -> xr.Dataset:
    group = located.group
    dataset = located.group.dataset
    replaced = {"chain", "draw", *group.sample_dims}
    variables = {}
    for name, variable in dataset.variables.items():
        dims = group.other_dims(variable)
        if name not in replaced and dims != variable.dims and located.has(name):
            values = located.gather(name)[None]
            variables[name] = xr.Variable(("chain", "draw", *dims), values, dict(variable.attrs))
    varying = [
        name
        for name, variable in dataset.variables.items()
        if group.other_dims(variable) != variable.dims
    ]
    fixed = dataset.drop_vars({*varying, *replaced}, errors="ignore").copy()
    subset = fixed.assign(variables).assign_coords(chain=[0], draw=np.arange(size))
    subset = subset.set_coords([name for name in variables if name in dataset.coords])
    subset.encoding = {}
    return subset


def diagnostics_group(
    sources: Mapping[str, NDArray], curves: Mapping[str, NDArray], attrs: Mapping[str, Any]
) -> xr.Dataset:
    """Build the group, with attributes that netCDF can hold: no None, bool or empty list."""
    stored = {
        name: int(value) if isinstance(value, bool | np.bool_) else value
        for name, value in attrs.items()
        if value is not None
    }
    variables: dict[str, Any] = {name: ("step", values) for name, values in curves.items()}
    variables |= {name: (("chain", "draw"), labels[None]) for name, labels in sources.items()}
    draws = np.arange(len(curves["ksd"]))
    return xr.Dataset(
        variables,
        coords={"chain": [0], "draw": draws, "step": draws + 1},
        attrs={"format_version": FORMAT_VERSION, **stored},
    )


def with_weights(diagnostics: xr.Dataset, trace: Trace, weights: NDArray) -> xr.Dataset:
    """Add the weights of the input's draws, so that the result can be compared with those."""
    chain, draw = (np.asarray(trace.labels.get_level_values(level)) for level in (0, 1))
    labels = {"input_chain": ("input", chain), "input_draw": ("input", draw)}
    return diagnostics.assign(weights=("input", weights)).assign_coords(labels)


def read_weights_of_input(thinned: Container) -> xr.DataArray | None:
    """Return the weights that a result was made with, if any, labelled by chain and draw."""
    diagnostics = read_diagnostics(thinned)
    if diagnostics is None or "weights" not in diagnostics:
        return None
    return _label_by_input(diagnostics["weights"], "input")


def with_correction(
    diagnostics: xr.Dataset, trace: Trace, rows: NDArray, weights: NDArray, mends_chains: bool
) -> xr.Dataset:
    """Add the weights under which some rows of the input stand for the posterior."""
    is_listed = (weights > 0) & ~trace.warmup[rows]
    labels = trace.labels[rows[is_listed]]
    variable = xr.Variable("weighed", weights[is_listed].astype(np.float32))
    variable.attrs["mends_chains"] = int(mends_chains)
    return diagnostics.assign(corrected_weights=variable).assign_coords(
        weighed_chain=("weighed", np.asarray(labels.get_level_values(0))),
        weighed_draw=("weighed", np.asarray(labels.get_level_values(1))),
    )


def read_correction(thinned: Container) -> xr.DataArray | None:
    """Return the weights that thinning corrected the input with, labelled by chain and draw."""
    diagnostics = read_diagnostics(thinned)
    if diagnostics is None or "corrected_weights" not in diagnostics:
        return None
    return _label_by_input(diagnostics["corrected_weights"], "weighed")


def _label_by_input(weights: xr.DataArray, dim: str) -> xr.DataArray:
    # Picking one chain of the result leaves its label on every variable.
    weights = weights.drop_vars(["chain", "draw"], errors="ignore")
    return weights.rename({f"{dim}_chain": "chain", f"{dim}_draw": "draw"})


def read_diagnostics(thinned: Container) -> xr.Dataset | None:
    """Return the diagnostics group, if there is one."""
    return read_current_groups(thinned).get(DIAGNOSTICS)
