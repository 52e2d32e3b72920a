"""Is the posterior cut off by a region in which a function fails?

No draw lies where a function always fails, so the draws cannot show such a region, however much of
the posterior it has taken. The failures can: they then lie among the draws or right beside them.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from abcg.graph.failures import CERTAIN, LOST, PERHAPS, FailureRecord, Failures
from abcg.graph.node import Node
from abcg.graph.origin import groups_by_label, groups_met
from abcg.graph.places import Places
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation.ledger import BudgetSpent


@dataclass(frozen=True)
class Nearness:
    """What counts as right beside the draws. For a normal posterior, that is within 3.2 sds."""

    # Each coordinate has an edge on either side, at a quantile of its draws.
    tail: float = 0.05  # the share of the draws beyond an edge is this over the coordinates' number
    most_tail: float = 0.005  # and at most this
    margin: float = 0.25  # added beyond an edge, as a share of its distance from the median
    sliver: float = 1e-6  # of a parameter's median; failures this near zero take no mass
    draws_per_coordinate: int = 10  # with fewer, their correlations are not used
    places_tried: int = 6  # at which a simulation that failed is made again
    repeats: int = 2  # that must all fail there, for it not to have been chance


NEARNESS = Nearness()


class Place(NamedTuple):
    """Where one call failed. Its ``group`` is None if the checks do not see that group."""

    node: Node
    group: int | None
    values: Values  # of the parameters that the call was given, each (groups met, *shape)


class NearbyFailures(NamedTuple):
    """The failures at the posterior, by function."""

    lost: Counter[str]  # how many crashes and time-outs
    cutting: set[str]  # the functions that fail there whenever they are called


def beside_the_posterior(
    rng: np.random.Generator, simulator: Simulator, record: FailureRecord, draws: Values
) -> NearbyFailures:
    """Find the recorded failures that lie among these draws, or right beside them.

    Crashes and time-outs there are counted. A failure that may have been by chance is simulated
    again, and cuts the posterior only if it repeats.
    """
    found = NearbyFailures(Counter(), set())
    for owner, failures in record.failed.items():
        found.lost[owner] = sum(1 for _ in _places_near(simulator, failures, LOST, draws))
        perhaps = islice(_places_near(simulator, failures, PERHAPS, draws), NEARNESS.places_tried)
        certain = next(_places_near(simulator, failures, CERTAIN, draws), None)
        if certain or any(_fails_again(rng, simulator, place, draws) for place in perhaps):
            found.cutting.add(owner)
    return found


def _places_near(
    simulator: Simulator, failures: Failures, kind: str, draws: Values
) -> Iterator[Place]:
    """The places of one kind that are within reach of the draws, the latest first."""
    reaches: dict[tuple[int | None, tuple[str, ...]], Reach] = {}
    for place in _each_place(simulator, failures.places.get(kind, [])):
        group = np.array([place.group or 0])
        met = groups_met(simulator, place.node, group, itself=place.node.kind == "parameter")
        names = tuple(name for name in met if name in place.values)
        if place.group is None:  # only the shared parameters can be compared
            names = tuple(name for name in names if not simulator.nodes[name].plate)
        if not names:
            yield place
            continue
        if (place.group, names) not in reaches:
            reaches[place.group, names] = Reach([draws[name][:, met[name][0]] for name in names])
        point = np.concatenate([place.values[name].ravel() for name in names])
        if reaches[place.group, names].holds(point):
            yield place


def _each_place(simulator: Simulator, kept: list[Places]) -> Iterator[Place]:
    """The places on one function's record, one by one and the latest call first."""
    if not kept:
        return
    node = simulator.nodes[kept[0].node]
    index_of = groups_by_label(simulator, node)
    for places in reversed(kept):
        for row, label in enumerate(places.groups):
            values = {name: value[row] for name, value in places.values.items()}
            yield Place(node, index_of.get(label), values)


class Reach:
    """The region that some draws fill, and a margin around it.

    It is a box, cut down to an ellipsoid where there are draws enough to show their correlations.
    Whole numbers reach at least to their neighbours.
    """

    def __init__(self, parameters: list[Array]) -> None:
        """Find the region of some ``parameters``, each of which has its draws on the first axis."""
        columns = [value.reshape(len(value), -1) for value in parameters]
        whole = np.concatenate([np.full(part.shape[1], part.dtype.kind != "f") for part in columns])
        draws = np.hstack(columns, dtype=float)
        tail = min(NEARNESS.most_tail, NEARNESS.tail / draws.shape[1])
        low, middle, high = np.quantile(draws, [tail, 0.5, 1 - tail], axis=0)
        self.low = low - np.maximum(NEARNESS.margin * (middle - low), whole)
        self.high = high + np.maximum(NEARNESS.margin * (high - middle), whole)
        self.sliver = np.where(whole, -np.inf, NEARNESS.sliver * np.abs(middle))

        self.smooth = ~whole & (low < high)  # the coordinates that an ellipsoid would span
        self.ellipsoid: _Ellipsoid | None = None
        if 1 < self.smooth.sum() <= len(draws) // NEARNESS.draws_per_coordinate:
            scale = (high - low)[self.smooth]
            self.ellipsoid = _Ellipsoid(draws[:, self.smooth], middle[self.smooth], scale, tail)

    def holds(self, point: Array) -> bool:
        """Whether a point, with the parameters' numbers side by side, lies in the region."""
        if not ((self.low <= point) & (point <= self.high)).all():
            return False
        if (np.abs(point) < self.sliver).any():  # as where a scale has underflowed
            return False
        return self.ellipsoid is None or self.ellipsoid.holds(point[self.smooth])


class _Ellipsoid:
    """The Mahalanobis ball that holds all but a ``tail`` of some draws, and a margin around it."""

    def __init__(self, draws: Array, centre: Array, scale: Array, tail: float) -> None:
        self.centre = centre
        self.scale = scale
        self.precision = np.linalg.pinv(np.cov(((draws - centre) / scale).T), hermitian=True)
        self.radius = (1 + NEARNESS.margin) * np.quantile(self._radii(draws), 1 - tail)

    def holds(self, point: Array) -> bool:
        return bool(self._radii(point) <= self.radius)

    def _radii(self, points: Array) -> Array:
        scaled = (points - self.centre) / self.scale
        return np.sqrt(np.abs((scaled @ self.precision * scaled).sum(axis=-1)))


def _fails_again(
    rng: np.random.Generator, simulator: Simulator, place: Place, draws: Values
) -> bool:
    """Whether new simulations fail there too. If they cannot be made, that is assumed."""
    if place.group is None:
        return True
    node = place.node
    group = np.array([place.group])
    values = {name: value[:1].copy() for name, value in draws.items()}
    for name, met in groups_met(simulator, node, group).items():
        values[name][0, met[0]] = place.values[name]
    batch = simulator.batch_of(node, group)
    for _ in range(NEARNESS.repeats):
        with simulator.executor.recording() as record:
            try:
                simulator.draw_batch(node, batch, rng, 1, simulator.known | values)
            except BudgetSpent:
                return True
        if not record.failed:
            return False
    return True
