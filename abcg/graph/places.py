"""Where in a model a call failed: in which groups, and at which values of the parameters.

A place holds the parameters that a node depends on, as one of its groups sees them. So it does not
depend on how the call was laid out, and can be compared with the posterior afterwards.
"""

from typing import NamedTuple, Protocol

from abcg.graph.values import Array, Values

MOST_PLACES = 500  # that are kept; they are the latest, which lie nearest to the posterior
MOST_NUMBERS = 200_000  # in all of those, since a row of crossed data may meet thousands of groups


class Places(NamedTuple):
    """The places at which one call of a node's function failed."""

    node: str
    groups: list[str]  # by label, which is the same in any part of the model
    values: Values  # by parameter: (places, the groups of it that the node meets, *shape)


class Locator(Protocol):
    """Says where the cases of one call lie. Its methods take a mask of the cases that failed."""

    @property
    def may_draw(self) -> bool:
        """Whether the function takes a generator."""

    def possible(self, failed: Array) -> Array:
        """The mask of those failed cases whose parameters the prior allows."""

    def places(self, failed: Array) -> Places | None:
        """The places of the failed cases, or None if they have none."""


def latest(places: list[Places]) -> list[Places]:
    """Drop the oldest places, so that about as many remain as the two limits above allow."""
    count = 0
    numbers = 0
    for start in reversed(range(len(places))):
        count += len(places[start].groups)
        numbers += sum(value.size for value in places[start].values.values())
        if count >= MOST_PLACES or numbers >= MOST_NUMBERS:
            return places[start:]
    return places
