"""The three types that every layer passes around."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Function = Callable[..., Any]

# The values of nodes, by name. Each has shape (rows, groups, *shape): a chain's state has one
# row, a table of candidates has many, and a node with no plate has one group.
Values = dict[str, Array]
