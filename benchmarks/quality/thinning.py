"""Call the package on a benchmark's draws."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm

import pymc_stein
from benchmarks.quality.targets import DRAWS
from pymc_stein.reading.interpreted_trace import read_unchecked
from pymc_stein.reading.loader import DrawLoader
from pymc_stein.traces.trace import Trace


class Thinned(NamedTuple):
    rows: np.ndarray
    equivalent_draws: float
    warned: bool


def thin(posterior, model, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        thinned = pm.stein_thin(posterior, model, progressbar=False, **options)
    warned = any(record.category is pymc_stein.SteinWarning for record in caught)
    record = thinned.stein_diagnostics
    rows = record["source_chain"] * DRAWS + record["source_draw"]
    return Thinned(rows.values[0], record.attrs["equivalent_draws"], warned)


def evaluated(posterior, model):
    """Return the points, log densities and derivatives that array calls and peers need."""
    joined = read_unchecked(DrawLoader(Trace(posterior), model))
    return joined.build_sample("auto")[0]
