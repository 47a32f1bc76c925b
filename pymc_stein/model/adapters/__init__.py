"""What the libraries built on PyMC do to a model or its draws, and how to undo it.

To support another, add a file here with a subclass of `adapter.Adapter`. It is found by itself.
"""
