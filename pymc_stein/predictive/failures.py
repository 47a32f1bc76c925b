"""Tell a fault in the model from a failure to balance it."""

from collections.abc import Mapping, Sequence

from pymc_stein.alerts import listing, log


class ParameterError(Exception):
    """A sampler was given parameters that its distribution cannot have, as `error` says."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error


class MissingValueError(ParameterError):
    """A parameter is NaN, and the outcome's type has no NaN to pass that on with."""

    def __init__(self) -> None:
        super().__init__(
            ValueError(
                "a parameter is NaN, and whole numbers cannot hold that. Drop or fill the rows "
                "whose inputs are missing."
            )
        )


class BalanceError(Exception):
    """Some variables are to be drawn as PyMC would. `reasons` says why, by their names."""

    def __init__(self, reasons: Mapping[str, str]) -> None:
        super().__init__(reasons)
        self.reasons = reasons


TOO_SLOW = "balancing would take over ten times as long"
"""The reason that depends on shapes alone."""


class EvaluationError(Exception):
    """A part of the model's own graph raised `error`, which now names the variables.

    Unless it `is_fault`, the error may be one that PyMC's call does not raise.
    """

    def __init__(self, error: Exception, names: Sequence[str], is_fault: bool) -> None:
        super().__init__(error)
        self.error = error
        self.names = names
        self.is_fault = is_fault
        about = f"Cannot simulate {listing([repr(name) for name in names])}"
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (f"{about}: {error.args[0]}",)
        else:
            error.add_note(about)


def log_less_balance(name: str, why: str) -> None:
    """Say that a variable gains less than it could."""
    log.info("Drawn with less balance: %r, because %s.", name, why)


def log_unbalanced(variables: Sequence[str]) -> None:
    """Say which variables gain nothing."""
    log.info(
        "Not balanced, but drawn with independent noise as PyMC would: %s. More replicates "
        "average that noise out.",
        listing(variables),
    )
