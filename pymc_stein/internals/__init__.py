"""The names that other packages do not promise to keep, with one module for each package.

When a new release of one of them breaks something, look here first. All else in this package uses
only what those packages document, which ``tests/test_layers.py`` holds.
"""
