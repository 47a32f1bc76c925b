"""Load the weights that the user gave to the draws."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_stein.core.inputs.settings import checked_weights
from pymc_stein.core.types import Array
from pymc_stein.traces.focus import variables_of
from pymc_stein.traces.trace import Trace


def read_weights(trace: Trace, weights: Any) -> Array:
    """Return one for each row of the trace, from a name, labelled values or a bare array."""
    if not isinstance(weights, str | xr.DataArray | xr.Dataset):
        posterior = trace.posterior
        values = np.asarray(weights)
        shape = tuple(posterior.dataset.sizes[dim] for dim in posterior.sample_dims)
        if values.shape not in (shape, (len(trace),)) or values.size != len(trace):
            raise ValueError(
                f"weights need one number a draw, in the posterior's shape {shape}, got "
                f"{values.shape}" + (". Drop include_warmup." if trace.include_warmup else ".")
            )
        return checked_weights(values.ravel()[trace.order])
    tables = [located.gather(name) for _, name, located in variables_of(trace, weights, "weights")]
    if [table.size for table in tables] != [len(trace)]:
        raise ValueError("weights need one number a draw, and no dimensions but chain and draw.")
    return checked_weights(tables[0].ravel())
