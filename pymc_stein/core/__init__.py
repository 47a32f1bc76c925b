"""Arrays in, indices out. Nothing here knows of PyMC, ArviZ or xarray."""
