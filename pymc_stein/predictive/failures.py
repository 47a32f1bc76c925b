"""Tell a fault in the model from a failure to balance it."""

from collections.abc import Sequence

import numpy as np

from pymc_stein.alerts import list_names, log


class ParameterError(ValueError):
    """A variable has parameters that its distribution cannot have. The message names it."""


class CovarianceError(ParameterError, np.linalg.LinAlgError):
    """The same for a covariance."""


FAULTS = (ParameterError, MemoryError)
"""No other way of drawing is tried after these."""


class EvaluationError(Exception):
    """The model's own graph raised `error`, which now names the variables. PyMC's call may not."""

    def __init__(self, error: Exception, names: Sequence[str]) -> None:
        super().__init__(error)
        self.error = error
        about = begin_message(names)
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{about}: {error.args[0]}",)
        else:
            error.add_note(about)


def begin_message(names: Sequence[str]) -> str:
    """Start the message of an error."""
    return f"Cannot simulate {list_names([repr(name) for name in names])}"


def log_unbalanced(variables: Sequence[str]) -> None:
    """Say which variables gain nothing."""
    log.info(
        "Not balanced, but drawn with independent noise as PyMC would: %s. More replicates "
        "average that noise out.",
        list_names(variables),
    )
