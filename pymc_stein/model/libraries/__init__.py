"""What the libraries built on PyMC do to a model or its draws, and how to undo it."""
