"""Step 2: turn the random variables of the model's graph into balanced nodes.

A distribution that is built from others is first *opened*, so that its parts can be balanced. What
has no sampler stays random, and PyTensor draws it.
"""
