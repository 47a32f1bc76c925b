"""xarray has no public way to ask whether a variable is still in its file, without reading it."""

import xarray as xr


def is_in_memory(variable: xr.Variable) -> bool:
    """If that cannot be told, say no: loading a variable that is loaded already does no harm."""
    return getattr(variable, "_in_memory", False)
