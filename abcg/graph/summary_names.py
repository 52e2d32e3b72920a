"""The names of the summaries of some data, for tables, pictures and warnings.

A summary has names if it returns them, in a dict or a Series, or if it leaves named data as they
are.
"""

from contextlib import suppress

import numpy as np

from abcg.graph.functions import Raised
from abcg.graph.match import Match
from abcg.graph.summary import Summary
from abcg.graph.values import Array


def names_of(match: Match, summary: Summary) -> tuple[str, ...]:
    """The names of the components of one of a match's summaries, or () if they have none."""
    node = match.node
    match.target(match.simulator.known)  # a summary shows its names when it is called
    if summary in match.returned_names:
        return match.returned_names[summary]
    if not node.names or not leaves_the_data_as_they_are(match, summary):
        return ()
    # A summary sees only the values that are present, and those must be alike in all groups.
    missing = np.isnan(match.simulator.known[node.name][0])
    if (missing != missing[0]).any():
        return ()
    return tuple(name for name, gap in zip(node.names, missing[0], strict=True) if not gap)


def leaves_the_data_as_they_are(match: Match, summary: Summary) -> bool:
    """Whether a summary returns what it is given, as ``lambda s: s`` does."""
    known = match.simulator.known
    data = known[match.node.name]
    present = ~np.isnan(data)

    def is_returned(values: Array) -> bool:
        result = match.summarise(values, known)[match.summaries.index(summary)]
        return np.array_equal(result.ravel(), values[present])

    # Sorting, or taking sizes, may happen to change nothing in the data, but not in these too.
    falling = -np.arange(1, data.size + 1).reshape(data.shape)
    with suppress(Raised), np.errstate(all="ignore"):
        return is_returned(data) and is_returned(np.where(present, falling, data))
    return False
