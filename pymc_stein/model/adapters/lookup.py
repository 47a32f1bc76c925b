"""Find the PyMC model in what the user passed, and the library that it belongs to."""

from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import Any

import pymc as pm

from pymc_stein.alerts import listing
from pymc_stein.model import adapters as package
from pymc_stein.model.adapters.adapter import Adapter

_MOST_WRAPPERS = 3  # an experiment may hold an estimator, which holds the model


def adapters() -> list[type[Adapter]]:
    """Return the adapter of each library."""
    _import_adapters()
    return Adapter.__subclasses__()


@cache
def _import_adapters() -> None:
    for module in iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")


def given_or_context(model: Any) -> Any:
    """Return the model, or for None that of the enclosing ``with`` block, if there is one."""
    return pm.Model.get_context(error_if_none=False) if model is None else model


def find_model(given: Any) -> tuple[pm.Model, Adapter]:
    """Follow `.model` to a PyMC model or a library's. Else take the only one that is held."""
    if given is None:
        raise TypeError("No model: pass the one that was sampled, or call in `with model:`.")
    holders = [given]
    while _adapter_of(holders[-1]) is None and len(holders) <= _MOST_WRAPPERS:
        holders.append(getattr(holders[-1], "model", None))
    adapter = _adapter_of(holders[-1]) or _only_one_held(holders)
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


def _adapter_of(holder: Any) -> Adapter | None:
    kinds: list[type[Adapter]] = [Adapter, *adapters()]
    return next((kind(holder) for kind in kinds if kind.recognizes(holder)), None)


def _only_one_held(holders: list[Any]) -> Adapter | None:
    found: dict[str, Adapter] = {}
    for holder in holders:
        for name in (*getattr(holder, "__dict__", ()), *getattr(type(holder), "__slots__", ())):
            adapter = _adapter_of(getattr(holder, name, None))
            if adapter is not None and all(
                adapter.model is not other.model for other in found.values()
            ):
                found[name] = adapter
    if len(found) > 1:
        raise TypeError(
            f"The {type(holders[0]).__name__} holds several PyMC models ({listing(list(found))}). "
            "Pass the pm.Model that was sampled."
        )
    return next(iter(found.values()), None)


def editing_library(attrs: Mapping) -> type[Adapter] | None:
    """Return the adapter of the library that edited a posterior, if its attributes name one."""
    return next((adapter for adapter in adapters() if adapter.has_edited(attrs)), None)


def which_object() -> str:
    """Say, for a message, where the PyMC model alone will not do."""
    return "; ".join(
        f"with {adapter.library}, the {adapter.model_class} itself"
        for adapter in adapters()
        if adapter.edits_traces
    )
