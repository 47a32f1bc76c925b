"""Names that PyMC, PyTensor and numba do not promise to keep. Look here after a new release.

Other modules import only PyMC's top level and PyTensor's documented packages, which
``tests/test_layers.py`` holds. They do read attributes of Ops and models that may change, and know
some classes by name: `predictive/` does most.
"""
