"""Repeat a trace's chains, as replicated posterior predictive draws do."""

import numpy as np
import xarray as xr

from pymc_stein.traces.containers import Container, write_groups
from pymc_stein.traces.trace import Trace


def with_repeated_chains(idata: Container, replicates: int) -> Container:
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
