"""Rewrite, compile and run PyTensor graphs. Nothing here knows of models or traces.

- A *leaf* is an input of a graph, and a *generator* a leaf that random numbers come from.
- An ``ifelse`` is *lazy*, and runs only the branch that it takes. A ``switch`` runs both.
"""
