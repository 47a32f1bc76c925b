"""Stein thinning for PyMC. Importing this package adds ``pm.stein_thin``."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import pymc

from pymc_stein.alerts import ModelMismatchError, SteinWarning
from pymc_stein.thinning import stein_thin
from pymc_stein.version import __version__ as __version__

if TYPE_CHECKING:
    from pymc_stein.arrays import energy_distance, ksd_array, thin_array
    from pymc_stein.diagnostics import KSDTestResult, ksd, ksd_by_chain, ksd_test
    from pymc_stein.emulation.calls import emulate, mcse
    from pymc_stein.predictive import repeat_chains, sample_posterior_predictive
    from pymc_stein.predictive.libraries import balanced_noise
    from pymc_stein.result.plots import plot_error, plot_ksd, plot_origin, plot_selection
    from pymc_stein.result.summary import summary

__all__ = [
    "KSDTestResult",
    "ModelMismatchError",
    "SteinWarning",
    "balanced_noise",
    "emulate",
    "energy_distance",
    "ksd",
    "ksd_array",
    "ksd_by_chain",
    "ksd_test",
    "mcse",
    "plot_error",
    "plot_ksd",
    "plot_origin",
    "plot_selection",
    "repeat_chains",
    "sample_posterior_predictive",
    "stein_thin",
    "summary",
    "thin_array",
]

_HOMES = {
    "arrays": ["energy_distance", "ksd_array", "thin_array"],
    "diagnostics": ["KSDTestResult", "ksd", "ksd_by_chain", "ksd_test"],
    "emulation.calls": ["emulate", "mcse"],
    "predictive.libraries": ["balanced_noise"],
    "predictive": ["repeat_chains", "sample_posterior_predictive"],
    "result.plots": ["plot_error", "plot_ksd", "plot_origin", "plot_selection"],
    "result.summary": ["summary"],
}

pymc.stein_thin = stein_thin


def __getattr__(name: str) -> Any:
    """Load the other calls, and with them numba and ArviZ, on first use."""
    for module, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"{__name__}.{module}"), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
