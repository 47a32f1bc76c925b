"""Tools on arrays, and how they run on the machine. They know nothing of posteriors."""

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Track = Callable[[range, str], Iterable[int]]
"""Iterates over the steps of a loop, and may show progress under a title."""
