"""All that differs between ArviZ 0 (InferenceData, PyMC 5) and ArviZ 1 (DataTree, PyMC 6)."""

from collections.abc import Mapping
from importlib import import_module, metadata
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from pymc_stein.traces.tables import table_to_posterior

Container: TypeAlias = Any
"""InferenceData or a DataTree; as input also a posterior Dataset, DataArray or DataFrame."""

# ArviZ 1 is not imported for this, as it brings matplotlib, which a predictive call can do without.
_ARVIZ_0 = metadata.version("arviz").startswith("0.")

SAMPLE_DIMS: dict[str, Any] = {} if _ARVIZ_0 else {"sample_dims": ["chain", "draw"]}
"""Options for ArviZ's calls, which would otherwise follow the user's ``rcParams``."""


def read_groups(idata: Container) -> dict[str, xr.Dataset]:
    """Return the groups by name, without copying. Bare draws are taken as the posterior."""
    if isinstance(idata, pd.DataFrame):
        return {"posterior": table_to_posterior(idata)}
    if isinstance(idata, xr.DataArray) and idata.name is not None:
        return {"posterior": idata.to_dataset()}
    if isinstance(idata, xr.Dataset):
        return {"posterior": idata}
    if isinstance(idata, xr.DataTree):
        if idata.is_leaf and idata.data_vars:  # one group, such as idata.prior
            return {"posterior": idata.to_dataset()}
        nodes = [node for node in idata.subtree if node is not idata or node.data_vars]
        return {node.relative_to(idata): node.to_dataset() for node in nodes}
    if _ARVIZ_0 and isinstance(idata, import_module("arviz").InferenceData):
        return {name: idata[name] for name in idata.groups()}
    if isinstance(idata, Mapping):
        raise TypeError(
            "Expected a trace, got a dict. For one of draws, such as NumPyro's get_samples(), pass "
            "az.convert_to_dataset({name: np.asarray(x)[None] for name, x in samples.items()})."
        )
    raise TypeError(
        f"Expected InferenceData, a DataTree, Dataset or DataFrame, got {type(idata).__name__}. "
        "Convert a MultiTrace with pm.to_inference_data; for NumPy arrays use thin_array."
    )


def write_groups(groups: dict[str, xr.Dataset], like: Container) -> Container:
    """Build a container of the type of `like`, or the installed ArviZ's if that has no groups."""
    is_tree = isinstance(like, xr.DataTree)
    is_bare = isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame) or (
        is_tree and like.is_leaf
    )
    attrs = {} if is_bare else dict(like.attrs)
    if _ARVIZ_0 and not is_tree:
        return import_module("arviz").InferenceData(attrs=attrs, **groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = attrs
    return tree


def default_labeller() -> Any:
    """Return ArviZ's labeller."""
    return import_module("arviz.labels" if _ARVIZ_0 else "arviz_base.labels").BaseLabeller()
