"""Where in a model a call failed: in which groups, and at which values of the parameters.

A place holds the parameters that a node depends on, as one of its groups sees them. So it does not
depend on how the call was laid out, and can be held against the posterior afterwards.
"""

from typing import NamedTuple, Protocol

from abcg.graph.node import Array, Values

KEPT = 500  # of the latest places, which are the nearest to the posterior
MOST_NUMBERS = 200_000  # in all of those, since a row of crossed data may meet thousands of groups


class Places(NamedTuple):
    """Those of some failures of one call. ``values`` are (places, groups met, *shape)."""

    node: str
    groups: list[str]  # by label, which is the same in any part of the model
    values: Values


class Locator(Protocol):
    """Knows the cases of one call. Its methods take a mask of those that failed."""

    @property
    def may_draw(self) -> bool:
        """Whether the function takes a generator."""

    def possible(self, failed: Array) -> Array:
        """Those that the prior allows."""

    def places(self, failed: Array) -> Places | None:
        """Where they lie, if that can be said."""


def latest(places: list[Places]) -> list[Places]:
    """As many from the end as are kept."""
    count = numbers = 0
    for start in reversed(range(len(places))):
        count += len(places[start].groups)
        numbers += sum(value.size for value in places[start].values.values())
        if count >= KEPT or numbers >= MOST_NUMBERS:
            return places[start:]
    return places
