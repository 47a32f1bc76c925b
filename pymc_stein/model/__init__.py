"""From a PyMC model and its draws to unconstrained points, log densities and derivatives."""
