"""Find the PyMC model behind what the user passed, and undo a front end's changes to draws."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_stein.core.types import Array


def resolve_model(model: Any) -> pm.Model:
    """Take the context's model for None, and the PyMC model inside a Bambi one."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model: pass the one that was sampled, or call in `with model:`.")
    if _is_bambi(model):
        if model.backend is None:
            raise ValueError("The Bambi model is not built. Call its build() method first.")
        model = model.backend.model
    if not hasattr(model, "free_RVs"):
        raise TypeError(
            f"model must be a pm.Model, got {type(model).__name__}. The trace comes first, then "
            "the model, then options by keyword, such as draws=300."
        )
    if not model.free_RVs:
        raise ValueError("The model has no free variables. Pass the one that was sampled.")
    return model


def _is_bambi(model: Any) -> bool:
    return hasattr(model, "backend") and hasattr(model, "center_predictors")


def as_sampled(model: Any, draws: dict[str, Array]) -> dict[str, Array]:
    """Undo Bambi's shift: it samples an intercept at the predictors' means and stores it at 0."""
    if not _is_bambi(model) or not model.center_predictors:
        return draws
    draws = dict(draws)
    for part in model.backend.distributional_components.values():
        terms = [part.component.intercept_term, *part.component.common_terms.values()]
        if terms[0] is None or len(terms) == 1:
            continue
        name, *slope_names = (term.alias or term.name for term in terms)
        if {name, *slope_names} <= set(draws):
            count, *levels = draws[name].shape
            slopes = np.hstack([draws[slope].reshape(count, -1, *levels) for slope in slope_names])
            means = part.design_matrix_without_intercept.mean(axis=0)
            draws[name] = draws[name] + np.einsum("k,nk...->n...", means, slopes)
    return draws
