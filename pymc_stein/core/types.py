"""Type aliases that every layer shares."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Track = Callable[[range, str], Iterable[int]]
"""Iterates over the steps of a loop, and may show progress under a title."""
