"""Label posterior predictive draws by PyMC's own converters, and repeat a trace to match them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_stein.alerts import call_as_user, warn
from pymc_stein.numerics import Array
from pymc_stein.traces.containers import Container, read_groups, write_groups
from pymc_stein.traces.trace import Trace


@dataclass(frozen=True, kw_only=True)
class Placement:
    """Where the draws go, and under which labels. See `sample_posterior_predictive`."""

    sample_dims: Sequence[str]
    replicates: int
    predictions: bool
    extend_inferencedata: bool
    idata_kwargs: dict[str, Any]


def find_posterior(trace: Any) -> xr.Dataset | None:
    """Return the labelled draws; None for a MultiTrace or a list of points."""
    if isinstance(trace, xr.Dataset):
        return trace
    if isinstance(trace, xr.DataTree) and "posterior" not in trace.children:
        return trace.to_dataset()
    return read_groups(trace).get("posterior") if _has_groups(trace) else None


def _has_groups(trace: Any) -> bool:
    return hasattr(type(trace), "groups")  # a Dataset offers its dimensions as attributes


def merge_replicates(values: Array, sample_rank: int) -> Array:
    """Merge the replicates' axis into the first of the sample axes after it."""
    if not sample_rank:
        return values[0, ...]
    return values.reshape(len(values) * values.shape[1], *values.shape[2:])


def to_idata(
    arrays: dict[str, Array], trace: Any, model: pm.Model, placement: Placement
) -> Container:
    """Return the groups that PyMC's call would, or `trace` with them if it is to be extended."""
    extend = placement.extend_inferencedata
    if not arrays:
        return trace if extend else write_groups({}, like=xr.Dataset())
    extended = trace if extend and _has_groups(trace) else None
    coords = _label_samples(trace, placement)
    options = {"model": model, "sample_dims": placement.sample_dims, **placement.idata_kwargs}
    options["coords"] = coords | placement.idata_kwargs.get("coords", {})

    if placement.predictions:
        in_place = {"idata_orig": extended, "inplace": True} if extend else {}
        result = call_as_user(pm.predictions_to_inference_data, arrays, **in_place | options)
        _unlabel_replicates(result, "predictions", placement)
        return result
    result = call_as_user(pm.to_inference_data, posterior_predictive=arrays, **options)
    _unlabel_replicates(result, "posterior_predictive", placement)
    if extended is None:
        return result
    if not isinstance(extended, xr.DataTree):
        extended.extend(result)
        return extended
    if "posterior_predictive" in extended.children:
        warn(
            "The trace's posterior_predictive group will be overwritten. To keep it, pass "
            "extend_inferencedata=False.",
            UserWarning,
        )
    extended.update(result)
    return extended


def _unlabel_replicates(result: Container, group: str, placement: Placement) -> None:
    """With labels, xarray would keep only the first replicate in ``outcome * parameter``."""
    if placement.replicates > 1:
        outcomes = read_groups(result)[group].drop_vars(placement.sample_dims[0])
        if isinstance(result, xr.DataTree):
            result[group] = outcomes
        else:
            setattr(result, group, outcomes)


def _label_samples(trace: Any, placement: Placement) -> dict[str, Any]:
    if (posterior := find_posterior(trace)) is None:
        return {}
    coords: dict[str, Any] = {dim: posterior[dim] for dim in placement.sample_dims}
    if placement.replicates > 1:
        first = placement.sample_dims[0]
        coords[first] = np.arange(placement.replicates * len(coords[first]))
    return coords


def tile_chains(idata: Container, replicates: int) -> Container:
    """Return the trace with the posterior's chains so many times over, in each group with them."""
    trace = Trace(idata)
    chains = trace.posterior.dataset.get("chain")
    if chains is None or "chain" not in trace.posterior.sample_dims:
        raise ValueError("The posterior has no chain dimension. Pass the trace that was thinned.")

    def repeated(dataset: xr.Dataset) -> xr.Dataset:
        if replicates == 1:  # the outcomes then have the chains' own labels
            return dataset.copy()
        if "chain" in dataset.indexes and dataset.indexes["chain"].is_unique:
            dataset = dataset.sel(chain=chains.values)
        positions = np.tile(np.arange(len(chains)), replicates)
        return dataset.isel(chain=positions).assign_coords(chain=np.arange(len(positions)))

    if isinstance(idata, xr.Dataset):
        return repeated(idata)
    if isinstance(idata, xr.DataTree) and idata.is_leaf:  # one group
        return xr.DataTree(repeated(idata.to_dataset()), name=idata.name)
    labels = set(chains.values)
    groups = dict(trace.groups)
    for name, dataset in groups.items():
        has_the_chains = "chain" in dataset.dims and set(dataset["chain"].values) == labels
        if has_the_chains and trace.follows_posterior(name):
            groups[name] = repeated(dataset)
    return write_groups(groups, like=idata)
