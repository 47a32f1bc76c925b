"""From a PyMC model and its draws to unconstrained points, log densities and derivatives.

Start at `logp`, which builds the graphs. `density` evaluates them at given data.
"""
