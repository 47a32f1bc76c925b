"""pymc-bart samples its trees by other means, and gives their variable a log density of zero."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # calls without a model import this file, and must not need PyTensor's names
    from pytensor.tensor import TensorVariable


def is_placeholder(rv: TensorVariable) -> bool:
    """Whether this is a BART variable, without importing pymc-bart."""
    return any(kind.__name__.startswith("BART") for kind in type(rv.owner.op).__mro__)
