"""PyMC's internal names.

Its public calls hide the graph of a log density, which we need.
Each name is imported when it is first asked for. So one that has moved fails only what uses
it, and the predictive call then leaves the drawing to PyMC.
"""

from importlib import import_module
from typing import Any

import pymc as pm

_HOMES = {
    # To build and compile a gradient as the samplers do, and so find it in their cache
    "compile": "pymc.pytensorf",
    "rewrite_pregrad": "pymc.pytensorf",
    "freeze_dims_and_data": "pymc.model.transform.optimization",
    # To map draws to unconstrained space, which PyMC's own call fails at for many models
    "Transform": "pymc.logprob.transforms",
    "CircularTransform": "pymc.logprob.transforms",
    "replace_rvs_by_values": "pymc.logprob.utils",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def copy_shallowly(model: pm.Model, **changes: Any) -> pm.Model:
    """Return a model with the same variables, some other attributes, and nothing compiled yet.

    PyMC's own copy clones the graphs, which would then not be the user's variables.
    """
    twin = object.__new__(type(model))
    vars(twin).update(vars(model), **changes)
    vars(twin).pop("_cache", None)
    return twin


def takes_backend() -> bool:
    """Whether PyMC's calls have the argument ``backend``, as they do from PyMC 6 on."""
    return hasattr(pm.pytensorf, "resolve_backend_compile_kwargs")


def resolve_backend(backend: str | None, compile_kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the options for compiling that PyMC makes of its argument ``backend``."""
    return pm.pytensorf.resolve_backend_compile_kwargs(backend, compile_kwargs)


def get_progress_theme() -> Any:
    """Return the colours of PyMC's progress bars; None if they cannot be found."""
    return getattr(getattr(pm, "progress_bar", None), "default_progress_theme", None)
