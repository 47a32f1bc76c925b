"""Find the PyMC model in what the user passed."""

from typing import Any

import pymc as pm

from pymc_stein.model.libraries.bambi import is_bambi

_MOST_WRAPPERS = 3  # an experiment may hold an estimator, which holds the model


def given_or_context(model: Any) -> Any:
    """Return the model, or for None that of the enclosing ``with`` block, if there is one."""
    return pm.Model.get_context(error_if_none=False) if model is None else model


def unwrap(given: Any) -> pm.Model:
    """Return a PyMC model as it is, and otherwise the one that the object holds as `.model`."""
    if given is None:
        raise TypeError(
            "No model: pass the one that was sampled, or call in `with model:`. To thin without "
            "one, matching the draws as they are, pass debias=False."
        )
    model = given
    for _ in range(_MOST_WRAPPERS):
        if hasattr(model, "free_RVs"):
            break
        holder = model.backend if is_bambi(model) else model
        if not hasattr(holder, "model") and (is_bambi(model) or hasattr(model, "fit")):
            raise ValueError(f"The {type(given).__name__} is not built. Fit or build it first.")
        model = getattr(holder, "model", None)
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            f"model must be a pm.Model or hold one as .model, got {type(given).__name__}. The "
            "trace comes first, then the model, then options by keyword, such as draws=300."
        )
    return model
