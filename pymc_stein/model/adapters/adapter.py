"""All that the package asks of a library. The defaults are those of PyMC itself."""

from collections.abc import Mapping
from typing import Any, ClassVar

import pymc as pm

from pymc_stein.core.types import Array

DrawsByName = dict[str, Array]
"""Free variables by name, with the draws along the first axis."""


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

    def dropped(self) -> dict[str, str]:
        """Name the free variables that its traces may lack, and a Deterministic linear in each."""
        return {}

    def conversions(self, attrs: Mapping) -> tuple[bool, ...]:
        """Say whether a posterior needs `to_sampled`: True, False, or both if it may be either."""
        return (False,)

    def to_sampled(self, draws: DrawsByName) -> DrawsByName:
        """Undo the library's conversion of the draws."""
        return draws

    def to_stored(self, draws: DrawsByName) -> DrawsByName:
        """Convert draws as the library does."""
        return draws
