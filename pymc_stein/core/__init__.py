"""The work on draws alone: arrays in, and rows or figures out. Start at `selection`.

Nothing here knows of PyMC, ArviZ or xarray.

- A *point* is a draw in unconstrained space, and a *coordinate* one of its numbers.
- A *score* is the gradient of the log density at a point.
- A *row* is a draw's place in a `Sample`.
- A *subset* is the draws that are kept. Its *equivalent draws* are the number of evenly spaced ones
  that would be as accurate.
"""
