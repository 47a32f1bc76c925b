"""Rewrite, compile and run PyTensor graphs. Nothing here knows of models or traces.

- A *leaf* is an input of a graph, and a *generator* a leaf that random numbers come from.
- A graph is *rewritten* once the rewrites that decide its values are applied.
- A *quick* node is one that NumPy runs without a loop in Python, so that it needs no compiling.
"""
