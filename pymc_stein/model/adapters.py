"""Find the PyMC model in what the user passed, and undo what its library did to the draws.

To support another library, add a subclass of `Adapter`. Calls without a model import this file, so
it must not need PyTensor's names.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm

from pymc_stein.alerts import list_names
from pymc_stein.numerics import Array

DrawsByName = dict[str, Array]
"""Free variables by name, with the draws along the first axis."""

_SUFFIXES = ("_offset", "_centered")  # of a free variable, after the name of its Deterministic

_MOST_WRAPPERS = 3  # an experiment may hold an estimator, which holds the model


class _Centring(NamedTuple):
    """An intercept that is sampled at the predictors' means, and stored at 0."""

    intercept: str
    slopes: list[str]
    means: Array


class Adapter:
    """Stands between a library's model object and the PyMC model that it samples.

    It must not import its library, which may not be installed, and must not fail or guess where
    that has changed.
    """

    library: ClassVar[str] = "PyMC"
    model_class: ClassVar[str] = "pymc.Model"
    edits_traces: ClassVar[bool] = False
    """Whether its posterior may differ from what was sampled, so that PyMC cannot use it."""
    freezes_data: ClassVar[bool] = False
    """Whether it samples with the data as constants. A gradient like its own is in the cache."""
    leftover_dims: ClassVar[tuple[str, ...]] = ()
    """Those of the variables that its own predictions leave in the posterior."""
    drawing_module: ClassVar[str | None] = None
    """The module whose only use of ``pm.draw`` is to draw the response over (chain, draw, ...)."""

    def __init__(self, holder: Any) -> None:
        self.holder = holder

    @staticmethod
    def recognizes(holder: Any) -> bool:
        """Whether this is the library's model object."""
        return hasattr(holder, "free_RVs")

    @staticmethod
    def has_edited(attrs: Mapping) -> bool:
        """Whether these are the attributes of a posterior that the library has edited."""
        return False

    @property
    def model(self) -> pm.Model | None:
        """The PyMC model, or None if it is not built yet."""
        return self.holder

    @property
    def knows_layout(self) -> bool:
        """False for a release that is built otherwise. Its PyMC model is then used as it is."""
        return True

    def name_dropped(self) -> dict[str, str]:
        """Name the free variables that its traces may lack, and a Deterministic linear in each."""
        return {}

    def list_conversions(self, attrs: Mapping) -> tuple[bool, ...]:
        """Say whether a posterior needs `unconvert`: True, False, or both if it may be either."""
        return (False,)

    def unconvert(self, draws: DrawsByName) -> DrawsByName:
        """Undo the library's conversion of the draws."""
        return draws

    def convert(self, draws: DrawsByName) -> DrawsByName:
        """Convert draws as the library does."""
        return draws


class Bambi(Adapter):
    """For a `bambi.Model`, which drops some variables from its traces.

    Up to 0.21 it moves the intercept in some. Since its rewrite it samples ``Intercept_centered``.
    """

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

    def name_dropped(self) -> dict[str, str]:
        model = self.holder.backend.model
        deterministics = {variable.name for variable in model.deterministics}
        return {
            rv.name: rv.name.removesuffix(suffix)
            for rv in model.free_RVs
            for suffix in _SUFFIXES
            if rv.name.removesuffix(suffix) in deterministics
        }

    def list_conversions(self, attrs: Mapping) -> tuple[bool, ...]:
        """After MCMC and Laplace it moves the intercept and sets an attribute, but not after VI."""
        if not self._centrings:
            return (False,)
        return (True,) if self.has_edited(attrs) else (True, False)

    def unconvert(self, draws: DrawsByName) -> DrawsByName:
        return self._move_intercepts(draws, sign=1)

    def convert(self, draws: DrawsByName) -> DrawsByName:
        return self._move_intercepts(draws, sign=-1)

    @cached_property
    def _centrings(self) -> list[_Centring] | None:
        """The intercepts that Bambi moves; None if this is neither release that we know."""
        backend = self.holder.backend
        # The user names the variables, so their names decide only where the structure does not.
        if not hasattr(backend, "distributional_components"):
            has_centered = any(name.endswith("_centered") for name in self.name_dropped())
            return [] if has_centered or hasattr(backend.model, "__bambi_attrs__") else None
        if not self.holder.center_predictors:
            return []
        try:
            centrings = map(_read_centring, backend.distributional_components.values())
            return [centring for centring in centrings if centring is not None]
        except (AttributeError, TypeError):
            return None

    def _move_intercepts(self, draws: DrawsByName, sign: int) -> DrawsByName:
        draws = dict(draws)
        for intercept, slope_names, means in self._centrings or ():
            if {intercept, *slope_names} <= set(draws):
                count, *levels = draws[intercept].shape
                slopes = [draws[name].reshape(count, -1, *levels) for name in slope_names]
                shift = np.einsum("k,nk...->n...", means, np.hstack(slopes))
                draws[intercept] = draws[intercept] + sign * shift
        return draws


def _read_centring(part: Any) -> _Centring | None:
    intercept = part.component.intercept_term
    slopes = list(part.component.common_terms.values())
    if intercept is None or not slopes:
        return None
    return _Centring(
        intercept=intercept.alias or intercept.name,
        slopes=[term.alias or term.name for term in slopes],
        means=part.design_matrix_without_intercept.mean(axis=0),
    )


class Marketing(Adapter):
    """For a `pymc_marketing.mmm.MMM`, which samples a copy whose data are constants."""

    library = "pymc-marketing"
    model_class = "MMM"
    freezes_data = True

    @staticmethod
    def recognizes(holder: Any) -> bool:
        return any(
            kind.__name__ == "MMM" and kind.__module__.startswith("pymc_marketing.")
            for kind in type(holder).__mro__
        )

    @property
    def model(self) -> pm.Model | None:
        return getattr(self.holder, "model", None)


def is_placeholder(rv: Any) -> bool:
    """Whether this is a BART variable, which is given a log density of zero."""
    return any(kind.__name__.startswith("BART") for kind in type(rv.owner.op).__mro__)


def resolve_model(model: Any) -> Any:
    """Return the model, or for None that of the enclosing ``with`` block, if there is one."""
    return pm.Model.get_context(error_if_none=False) if model is None else model


def find_model(given: Any) -> tuple[pm.Model, Adapter]:
    """Follow `.model` to a PyMC model or a library's. Else take the only one that is held."""
    if given is None:
        raise TypeError("No model: pass the one that was sampled, or call in `with model:`.")
    holders = [given]
    while _match_adapter(holders[-1]) is None and len(holders) <= _MOST_WRAPPERS:
        holders.append(getattr(holders[-1], "model", None))
    adapter = _match_adapter(holders[-1]) or _search_attributes(holders)
    kind = type(given).__name__
    if adapter is not None and adapter.model is not None:
        return adapter.model, adapter
    if adapter is not None or any(hasattr(holder, "fit") for holder in holders):
        raise ValueError(
            f"The {kind} is not built, or keeps its PyMC model out of sight. Fit or build it "
            "first, or pass the pm.Model that was sampled."
        )
    raise TypeError(
        f"model must be a pm.Model or hold one, got {kind}. The trace comes first, then the "
        "model, then options by keyword, such as draws=300."
    )


def _match_adapter(holder: Any) -> Adapter | None:
    kinds: list[type[Adapter]] = [Adapter, *Adapter.__subclasses__()]
    return next((kind(holder) for kind in kinds if kind.recognizes(holder)), None)


def _search_attributes(holders: list[Any]) -> Adapter | None:
    found: dict[str, Adapter] = {}
    for holder in holders:
        for name in (*getattr(holder, "__dict__", ()), *getattr(type(holder), "__slots__", ())):
            adapter = _match_adapter(getattr(holder, name, None))
            if adapter is not None and all(
                adapter.model is not other.model for other in found.values()
            ):
                found[name] = adapter
    if len(found) > 1:
        raise TypeError(
            f"The {type(holders[0]).__name__} holds several PyMC models "
            f"({list_names(list(found))}). Pass the pm.Model that was sampled."
        )
    return next(iter(found.values()), None)


def find_editor(attrs: Mapping) -> type[Adapter] | None:
    """Return the adapter of the library that edited a posterior, if its attributes name one."""
    editors = (adapter for adapter in Adapter.__subclasses__() if adapter.has_edited(attrs))
    return next(editors, None)


def name_editors() -> str:
    """Say, for a message, where the PyMC model alone will not do."""
    return "; ".join(
        f"with {adapter.library}, the {adapter.model_class} itself"
        for adapter in Adapter.__subclasses__()
        if adapter.edits_traces
    )
