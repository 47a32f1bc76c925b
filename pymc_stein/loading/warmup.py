"""A library that converts its posterior may leave the saved warm-up as it was sampled."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.alerts import warn
from pymc_stein.model.adapters.lookup import editing_library, find_model
from pymc_stein.traces.containers import Container, read_groups, write_groups


def with_warmup_like_posterior(idata: Container, given_model: Any) -> Container:
    """Convert the saved warm-up as the library converted the posterior."""
    groups = read_groups(idata)
    early = groups.get("warmup_posterior")
    attrs = groups.get("posterior", xr.Dataset()).attrs
    if early is None or (library := editing_library(attrs)) is None:
        return idata
    if given_model is None or not isinstance(find_model(given_model)[1], library):
        warn(
            f"{library.library} saves its warm-up with some variables on another scale. Pass the "
            f"{library.model_class}, or drop include_warmup."
        )
        return idata
    model, adapter = find_model(given_model)
    if not any(adapter.conversions(attrs)):
        return idata
    names = [rv.name for rv in model.free_RVs if rv.name in early]
    ordered = {name: early[name].transpose("chain", "draw", ...) for name in names}
    converted = adapter.to_stored(
        {name: np.concatenate(values.values) for name, values in ordered.items()}
    )
    variables = {
        name: xr.Variable(values.dims, converted[name].reshape(values.shape), values.attrs)
        for name, values in ordered.items()
    }
    return write_groups(groups | {"warmup_posterior": early.assign(variables)}, like=idata)
