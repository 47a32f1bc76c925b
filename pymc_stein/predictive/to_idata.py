"""Label posterior predictive draws by PyMC's own converters."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_stein.alerts import call_as_user, warn
from pymc_stein.numerics import Array
from pymc_stein.predictive.pymc_call import Arguments
from pymc_stein.traces.containers import Container, read_groups, write_groups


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


def to_idata(arrays: dict[str, Array], trace: Any, arguments: Arguments) -> Container:
    """Return the groups that PyMC's call would, or `trace` with them if it is to be extended."""
    extend = arguments.extend_inferencedata
    if not arrays:
        return trace if extend else write_groups({}, like=xr.Dataset())
    extended = trace if extend and _has_groups(trace) else None
    coords = _label_samples(trace, arguments)
    options = {
        "model": arguments.model,
        "sample_dims": arguments.sample_dims,
        **arguments.idata_kwargs,
    }
    options["coords"] = coords | arguments.idata_kwargs.get("coords", {})

    if arguments.predictions:
        in_place = {"idata_orig": extended, "inplace": True} if extend else {}
        result = call_as_user(pm.predictions_to_inference_data, arrays, **in_place | options)
        _unlabel_replicates(result, "predictions", arguments)
        return result
    result = call_as_user(pm.to_inference_data, posterior_predictive=arrays, **options)
    _unlabel_replicates(result, "posterior_predictive", arguments)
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


def _unlabel_replicates(result: Container, group: str, arguments: Arguments) -> None:
    """With labels, xarray would keep only the first replicate in ``outcome * parameter``."""
    if arguments.replicates > 1:
        outcomes = read_groups(result)[group].drop_vars(arguments.sample_dims[0])
        if isinstance(result, xr.DataTree):
            result[group] = outcomes
        else:
            setattr(result, group, outcomes)


def _label_samples(trace: Any, arguments: Arguments) -> dict[str, Any]:
    if (posterior := find_posterior(trace)) is None:
        return {}
    coords: dict[str, Any] = {dim: posterior[dim] for dim in arguments.sample_dims}
    if arguments.replicates > 1:
        first = arguments.sample_dims[0]
        coords[first] = np.arange(arguments.replicates * len(coords[first]))
    return coords
