"""From a PyMC model and its draws to unconstrained points, log densities and derivatives.

Start at `logp`, which builds the graphs. `density` evaluates them at given data.

- A *member* is a free variable that the trace was sampled with.
- A *stand-in* is a value that is used in place of one of the model's data, which stay as they are.
- An *adapter* knows what a library built on PyMC does to a model and its draws.
"""
