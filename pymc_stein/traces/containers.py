"""Read and write the groups of a trace, on ArviZ 0 and 1 and in any saved format."""

from collections.abc import Hashable, Mapping
from importlib import import_module, metadata
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

Container: TypeAlias = Any
"""InferenceData or a DataTree; as input also a posterior Dataset, DataArray or DataFrame."""

# ArviZ 1 is not imported for this, as it brings matplotlib, which a predictive call can do without.
_ARVIZ_0 = metadata.version("arviz").startswith("0.")

SAMPLE_DIMS: dict[str, Any] = {} if _ARVIZ_0 else {"sample_dims": ["chain", "draw"]}
"""Options for ArviZ's calls, which would otherwise follow the user's ``rcParams``."""

DIAGNOSTICS = "stein_diagnostics"
FORMAT_VERSION = 2
FOCUS_SEPARATOR = ", "  # netCDF would turn a list of one name into a string
SOURCE_LABELS = ("source_chain", "source_draw", "source_warmup")


def read_groups(idata: Container) -> dict[str, xr.Dataset]:
    """Return the groups by name, without copying. Bare draws are taken as the posterior."""
    if isinstance(idata, pd.DataFrame):
        return {"posterior": read_table(idata)}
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
    is_one_group = is_tree and like.is_leaf
    is_bare = is_one_group or isinstance(like, xr.Dataset | xr.DataArray | pd.DataFrame)
    attrs = {} if is_bare else dict(like.attrs)
    if _ARVIZ_0 and not is_tree:
        return import_module("arviz").InferenceData(attrs=attrs, **groups)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = attrs
    return tree


def make_labeller() -> Any:
    """Return ArviZ's labeller."""
    return import_module("arviz.labels" if _ARVIZ_0 else "arviz_base.labels").BaseLabeller()


def read_current_groups(idata: Container) -> dict[str, xr.Dataset]:
    """Return the groups by name. Those of a result come in the current format."""
    groups = read_groups(idata)
    if DIAGNOSTICS not in groups:
        return groups
    version = groups[DIAGNOSTICS].attrs.get("format_version", 1)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This result has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc-stein."
        )
    return _migrate_from_1(groups) if version == 1 else groups


def _migrate_from_1(groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Format 1 has the source labels as coordinates along ``draw``, in every thinned group."""
    posterior = groups.get("posterior", xr.Dataset())
    migrated = {
        name: dataset.drop_vars(SOURCE_LABELS, errors="ignore") for name, dataset in groups.items()
    }
    diagnostics = migrated[DIAGNOSTICS].assign_attrs(format_version=2)
    for name in SOURCE_LABELS:
        if name in posterior.coords:
            labels = posterior[name].reset_coords(drop=True)
            if "chain" in posterior.dims:
                labels = labels.broadcast_like(posterior["chain"])
            diagnostics[name] = labels
    return migrated | {DIAGNOSTICS: diagnostics}


def read_table(table: pd.DataFrame) -> xr.Dataset:
    """Label each draw by its row's position. A column or index level ``chain`` gives the chains."""
    columns = {str(name): column for name, column in read_columns(table).items()}
    chain = columns.pop("chain", np.zeros(len(table), int))
    if "chain" in table.index.names:
        chain = table.index.get_level_values("chain").to_numpy()
    columns.pop("draw", None)
    variables = {name: ("__row__", column) for name, column in columns.items()}
    labels = {"chain": ("__row__", chain), "draw": ("__row__", np.arange(len(table)))}
    return xr.Dataset(variables, labels)


def read_columns(table: pd.DataFrame) -> dict[Hashable, NDArray]:
    """Return NumPy arrays, with NaN for pandas' missing numbers."""
    if not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"The table has several columns named {repeated!r}. Rename them.")
    columns = {}
    for name, column in table.items():
        has_gaps = column.hasnans and pd.api.types.is_numeric_dtype(column)
        columns[name] = column.to_numpy(float, na_value=np.nan) if has_gaps else column.to_numpy()
    return columns


def is_in_memory(variable: xr.Variable) -> bool:
    """Xarray has no public way to ask. If in doubt say no, as loading again does no harm."""
    return getattr(variable, "_in_memory", False)
