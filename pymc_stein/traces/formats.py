"""The versions of a saved result, and the migration of each to the current one."""

import xarray as xr

from pymc_stein.traces.containers import Container, read_groups

DIAGNOSTICS = "stein_diagnostics"
FORMAT_VERSION = 2
SOURCE_LABELS = ("source_chain", "source_draw", "source_warmup")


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
