"""The one number of a posterior that a panel of a figure shows."""

from typing import NamedTuple

from abcg.plots.density import UNBOUNDED, Range


class ShownScalar(NamedTuple):
    """A scalar parameter, or one element of a larger one, and how to label it."""

    variable: str
    position: tuple[int, ...]  # within the variable; empty for a scalar
    label: str
    support: Range = UNBOUNDED
