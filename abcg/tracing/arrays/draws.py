"""One call of the generator, and what has become of its elements."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.lines import Line
from abcg.tracing.pushforward import Pushforward

# Where the code draws: the line's number, its columns, and the class of the distribution. All the
# passes of a loop have one site, and so do all calls of the function.
Site = tuple[Any, ...]
Path = tuple[object, ...]  # the kinds of the maps that a draw has passed through


class Piece(NamedTuple):
    """Some elements of a draw, and the data that they are pinned to."""

    draw: "Draw"
    at: Array | None  # flat indices into the draw, or None for all in their order
    distribution: Pushforward  # of the data
    data: Array
    time_first: bool  # whether an axis comes before those of the cases


@dataclass(eq=False)
class Draw:
    """One call of the generator, or several that an operation has merged into one.

    A merged draw, such as the sum of two normals, takes the number, the site and the path of the
    latest among its ``terms``.
    """

    number: int  # how many draws the function had made before it
    line: Line
    site: Site
    distribution: Pushforward
    shape: Size
    operation: Any = None  # the function of NumPy that merged it
    terms: tuple[Any, ...] = ()  # the arguments of that, traced or plain
    path: Path = ()  # up to the merger, and through it
    pieces: list[Piece] = field(default_factory=list)
    pinned: Array | None = None  # a flat mask of what the pieces hold, unless that is all or none
    merged: Array | None = None  # a flat mask of the elements that are terms of another draw

    @classmethod
    def made_at(cls, line: Line, number: int, distribution: Pushforward, shape: Size) -> "Draw":
        """The draw that this line of the function asks the generator for."""
        site = line.number, line.columns, type(distribution.base)
        return cls(number, line, site, distribution, shape)

    def add_piece(self, piece: Piece) -> None:
        """Note that some of its elements have been pinned."""
        self.pieces.append(piece)
        if piece.at is not None:
            self.pinned = self._marked(self.pinned, piece.at)

    def mark_merged(self, indices: Array) -> None:
        """Note that the elements at these flat indices have gone into another draw."""
        self.merged = self._marked(self.merged, indices)

    def _marked(self, mask: Array | None, indices: Array) -> Array:
        if mask is None:
            mask = np.zeros(math.prod(self.shape), bool)
        mask[indices] = True
        return mask
