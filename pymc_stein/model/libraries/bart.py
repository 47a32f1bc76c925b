"""pymc-bart samples its trees by other means, and gives their variable a log density of zero."""

from typing import Any


def is_placeholder(rv: Any) -> bool:
    """Whether this is a BART variable, without importing pymc-bart."""
    return any(kind.__name__.startswith("BART") for kind in type(rv.owner.op).__mro__)
