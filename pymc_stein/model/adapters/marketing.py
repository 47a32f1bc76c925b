"""pymc-marketing samples a copy of its model in which the data are constants."""

from typing import Any

import pymc as pm

from pymc_stein.model.adapters.adapter import Adapter


class Marketing(Adapter):
    """For a `pymc_marketing.mmm.MMM`. The library's other models are sampled as they are."""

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
