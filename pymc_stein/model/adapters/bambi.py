"""Bambi drops some variables from its traces, and up to 0.21 it moves the intercept in some.

Since its rewrite it samples ``Intercept_centered``, and the intercept is a Deterministic.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_stein.core.types import Array
from pymc_stein.model.adapters.adapter import Adapter, DrawsByName

_SUFFIXES = ("_offset", "_centered")  # of a free variable, after the name of its Deterministic


class _Centring(NamedTuple):
    """An intercept that is sampled at the predictors' means, and stored at 0."""

    intercept: str
    slopes: list[str]
    means: Array


class Bambi(Adapter):
    """For a `bambi.Model`."""

    library = "Bambi"
    model_class = "bambi.Model"
    edits_traces = True
    leftover_dims = ("__obs__",)
    drawing_module = "bambi.families.family"

    @staticmethod
    def recognizes(holder: Any) -> bool:
        is_bambis = type(holder).__module__.startswith("bambi.")
        return hasattr(holder, "backend") and (is_bambis or hasattr(holder, "center_predictors"))

    @staticmethod
    def has_edited(attrs: Mapping) -> bool:
        return attrs.get("modeling_interface") == "bambi"

    @property
    def model(self) -> pm.Model | None:
        return getattr(self.holder.backend, "model", None)

    @property
    def knows_layout(self) -> bool:
        return self._centrings is not None

    def dropped(self) -> dict[str, str]:
        model = self.holder.backend.model
        deterministics = {variable.name for variable in model.deterministics}
        return {
            rv.name: rv.name.removesuffix(suffix)
            for rv in model.free_RVs
            for suffix in _SUFFIXES
            if rv.name.removesuffix(suffix) in deterministics
        }

    def conversions(self, attrs: Mapping) -> tuple[bool, ...]:
        """After MCMC and Laplace it moves the intercept and sets an attribute, but not after VI."""
        if not self._centrings:
            return (False,)
        return (True,) if self.has_edited(attrs) else (True, False)

    def to_sampled(self, draws: DrawsByName) -> DrawsByName:
        return self._with_intercepts_moved(draws, sign=1)

    def to_stored(self, draws: DrawsByName) -> DrawsByName:
        return self._with_intercepts_moved(draws, sign=-1)

    @cached_property
    def _centrings(self) -> list[_Centring] | None:
        """The intercepts that Bambi moves; None if this is neither release that we know."""
        backend = self.holder.backend
        # The user names the variables, so their names decide only where the structure does not.
        if not hasattr(backend, "distributional_components"):
            has_centered = any(name.endswith("_centered") for name in self.dropped())
            return [] if has_centered or hasattr(backend.model, "__bambi_attrs__") else None
        if not self.holder.center_predictors:
            return []
        try:
            return list(filter(None, map(_centring, backend.distributional_components.values())))
        except (AttributeError, TypeError):
            return None

    def _with_intercepts_moved(self, draws: DrawsByName, sign: int) -> DrawsByName:
        draws = dict(draws)
        for intercept, slope_names, means in self._centrings or ():
            if {intercept, *slope_names} <= set(draws):
                count, *levels = draws[intercept].shape
                slopes = np.hstack(
                    [draws[name].reshape(count, -1, *levels) for name in slope_names]
                )
                shift = np.einsum("k,nk...->n...", means, slopes)
                draws[intercept] = draws[intercept] + sign * shift
        return draws


def _centring(part: Any) -> _Centring | None:
    intercept = part.component.intercept_term
    slopes = list(part.component.common_terms.values())
    if intercept is None or not slopes:
        return None
    return _Centring(
        intercept=intercept.alias or intercept.name,
        slopes=[term.alias or term.name for term in slopes],
        means=part.design_matrix_without_intercept.mean(axis=0),
    )
