"""Arrays in, indices out. Start at `selection`. Nothing here knows of PyMC, ArviZ or xarray."""
