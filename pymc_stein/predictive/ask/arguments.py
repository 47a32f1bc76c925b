"""What one predictive call was given, once that is checked."""

from dataclasses import dataclass
from typing import Any

import pymc as pm

from pymc_stein.predictive.noise.streams import Seed


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """See `sample_posterior_predictive` for what the fields mean."""

    trace: Any
    """With every free variable as the PyMC model has it."""
    model: pm.Model
    seed: Seed
    is_seeded: bool
    """Whether the user gave the seed."""
    replicates: int
    sample_rank: int
    """How many axes of PyMC's result run over the draws."""
    pymc_options: dict[str, Any]
    """Those that decide what is drawn, such as ``var_names``."""
    compile_kwargs: dict[str, Any]
