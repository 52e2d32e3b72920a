"""Which of a function's draws become its data, and in what order.

A replay must hand back the data when a draw is made or mapped, which may be long before the
function returns. So it must know beforehand which values those are. A ``Routing`` tells it. It
holds no data and no parameters, and serves every call of its function.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.arrays.draws import Path, Site
from abcg.tracing.maps.base import Maps


class Route(NamedTuple):
    """How the array at the end of a path lies in the data."""

    dtype: Any  # in which the function expects it
    time_first: bool = False  # whether it has an axis before those of the cases
    unseen_maps: Maps = ()  # what the function does to it after it has become plain numbers


class Order(NamedTuple):
    """The order in which a function draws the values of one case, shaped (rows, ...)."""

    undrawn_rows: int = 0  # at the start, such as an epidemic's known first count
    by_column: bool = False  # whether it draws all of one response before the next
    columns: tuple[int, ...] | None = None  # the responses, if not in their own order
    skips_missing: bool = False  # whether it draws only what is present, case after case

    @cache  # noqa: B019 (it keeps only a handful of tuples alive)
    def positions(self, shape: Size) -> Array:
        """The flat indices of one case's values, in the order in which they are drawn."""
        positions = np.atleast_1d(np.arange(math.prod(shape)).reshape(shape))[self.undrawn_rows :]
        if self.columns is not None:
            positions = positions[..., list(self.columns)]
        return (np.moveaxis(positions, -1, 0) if self.by_column else positions).ravel()


IN_ORDER = Order()
Routes = dict[Site, dict[Path, Route]]  # by site, the paths at whose end a draw is data


@dataclass(frozen=True)
class Routing:
    """All that a replay must know of a function beforehand."""

    routes: Routes
    order: Order = IN_ORDER
    # Why the draws of some sites seem not to be data. If a replay fails, these are blamed first.
    doubts: dict[Site, str] = field(default_factory=dict)
    direct: Route | None = None  # if the function makes one draw, and returns it as it is

    def route(self, site: Site, path: Path) -> Route | None:
        """The route of a draw from this site, if it is data once it has taken this path."""
        routes = self.routes.get(site)
        return routes.get(path) if routes else None


class DataQueue:
    """The data of a call, (*cases, *shape), waiting in the order in which they will be drawn.

    There is a line for each case. If the function skips missing values, some cases have fewer
    than others, and one line holds all.
    """

    def __init__(self, data: Array, missing: Any, cases: Size, order: Order) -> None:
        self.cases = cases
        self.shape = data.shape
        self.in_order = order == IN_ORDER
        self.lines: Size = () if order.skips_missing else cases
        if order.skips_missing:
            self.positions = np.flatnonzero(~np.broadcast_to(missing, data.shape))
        else:
            self.positions = order.positions(data.shape[len(cases) :])
        by_line = data.reshape(*self.lines, -1)
        self.waiting = by_line if self.in_order else by_line[..., self.positions]
        self.taken = 0  # from each line

    def take(self, shape: Size, time_first: bool) -> Array | None:
        """The next data in this shape, or None unless each line can give an equal share."""
        count, remainder = divmod(math.prod(shape), math.prod(self.lines))
        if remainder or self.taken + count > self.waiting.shape[-1]:
            return None
        data = self.waiting[..., self.taken : self.taken + count]
        if time_first:
            data = np.moveaxis(data.reshape(*self.cases, shape[0], -1), -2, 0)
        self.taken += count
        return data.reshape(shape)

    def by_line(self, array: Array, time_first: bool) -> Array:
        """An array that is shaped like some data that were taken, as (*lines, values)."""
        if time_first:
            array = np.moveaxis(array, 0, len(self.cases))
        return array.reshape(*self.lines, -1)

    def put_back(self, parts: list[Array], not_taken: float) -> Array:
        """An array ``by_line`` for each ``take``, as one that is shaped like the data."""
        if len(parts) == 1 and parts[0].size == math.prod(self.shape) and self.in_order:
            return parts[0].reshape(self.shape)
        whole = np.full(self.shape, not_taken, float).reshape(*self.lines, -1)
        if parts:
            whole[..., self.positions[: self.taken]] = np.concatenate(parts, -1)
        return whole.reshape(self.shape)
