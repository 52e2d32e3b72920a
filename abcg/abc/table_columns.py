"""The columns of a model's reference table: one for each parameter, and one for each summary.

Parameters are labelled as ``summarize`` labels them: ``alpha``, ``mu[north]``, ``beta[north, 0]``.
The summaries are those that rejection ABC matches. One that has a name keeps it, as ``pi`` or
``pi[north]``. Any other is named after its data and its function, as ``x_mean[north]``, or as
``x_summary[0]`` if that has no name.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.features import DATA_FEATURES, FEATURE_NAMES, is_default
from abcg.abc.blocks.partition import whole_block
from abcg.errors import AbcgError
from abcg.graph.match import Match
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.summary_names import leaves_the_data_as_they_are, names_of
from abcg.graph.values import Array, Values


class _Component(NamedTuple):
    """One number among the summaries of a group's data."""

    name: str
    place: str = ""  # its index in a vector, if it is part of one


def observed_summaries(model: Model) -> dict[str, float]:
    """The summaries of a model's data, by the names of their columns. Nothing is simulated."""
    block = whole_block(Simulator(model))
    known = block.simulator.known
    targets = [target for match in block.matches for target in match.target(known)]
    return dict(zip(_summary_columns(block), _side_by_side(targets)[0].tolist(), strict=True))


def parameter_columns(model: Model) -> list[str]:
    """The names of the columns that hold a model's parameters."""
    return _parameter_columns(Simulator(model))


def parameter_cells(block: Block, values: Values) -> Array:
    """The cells of the parameters' columns, (rows, columns), for the block of all parameters."""
    return _side_by_side(values[node.name] for node in block.simulator.of_kind("parameter"))


def summary_cells(block: Block, data: Mapping[str, Array]) -> Array:
    """The cells of the summaries' columns, for simulated data that are (rows, groups, *shape)."""
    known = block.simulator.known
    by_match = (match.summarise(data[match.node.name], known) for match in block.matches)
    return _side_by_side(summary for summaries in by_match for summary in summaries)


def _side_by_side(arrays: Iterable[Array]) -> Array:
    return np.hstack([array.reshape(len(array), -1) for array in arrays], dtype=float)


def _parameter_columns(simulator: Simulator) -> list[str]:
    return [
        _label(node.name, group, *map(str, index))
        for node in simulator.of_kind("parameter")
        for group in _groups(simulator, node.plate)
        for index in np.ndindex(node.shape)
    ]


def _summary_columns(block: Block) -> list[str]:
    """The names of the summaries' columns. One that is taken gets its data's name before it."""
    simulator = block.simulator
    if not block.matches:
        raise AbcgError("no data of this model depend on its parameters, so it has no summaries")
    parameters = _parameter_columns(simulator)
    labels = [
        (match.node.name, _label(component.name, group, component.place))
        for match in block.matches
        for components in _components_by_summary(match)
        for group in _groups(simulator, match.node.plate)
        for component in components
    ]
    uses = Counter([*parameters, *(label for _, label in labels)])
    columns = [label if uses[label] == 1 else f"{node}_{label}" for node, label in labels]
    ((commonest, count),) = Counter([*parameters, *columns]).most_common(1)
    if count > 1:
        raise AbcgError(f"two columns of the table would be called '{commonest}'; rename one")
    return columns


def _components_by_summary(match: Match) -> list[list[_Component]]:
    """Name the components of each of a node's summaries."""
    node = match.node.name
    found = []
    stems: Counter[str] = Counter()
    for summary, target in zip(match.summaries, match.target(match.simulator.known), strict=True):
        count = target.shape[-1]
        if names := names_of(match, summary):
            found.append([_named_component(name) for name in names])
        elif summary is DATA_FEATURES and count == len(FEATURE_NAMES):
            found.append([_Component(f"{node}_{feature}") for feature in FEATURE_NAMES])
        else:
            stem = _stem(match, summary)
            stems[stem] += 1
            stem += "" if stems[stem] == 1 else str(stems[stem])
            indices = [""] if count == 1 else map(str, range(count))
            found.append([_Component(stem, index) for index in indices])
    return found


def _named_component(name: str) -> _Component:
    """Split a name such as ``sfs[0]``, so that a group can stand before its index."""
    stem, bracket, index = name.rpartition("[")
    is_indexed = bracket and index.endswith("]") and index[:-1].isdecimal()
    return _Component(stem, index[:-1]) if is_indexed else _Component(name)


def _stem(match: Match, summary: Summary) -> str:
    """What the columns of a summary with no names are called."""
    if leaves_the_data_as_they_are(match, summary):
        return match.node.name
    function = getattr(summary.statistic, "__name__", "").strip("_")
    has_a_name = function.isidentifier() and not is_default(summary)
    return f"{match.node.name}_{function if has_a_name else 'summary'}"


def _groups(simulator: Simulator, plate: str | None) -> Sequence[str | None]:
    return [None] if plate is None else [str(label) for label in simulator.plates[plate].labels]


def _label(name: str, group: str | None, *index: str) -> str:
    parts = [*([] if group is None else [group]), *filter(None, index)]
    return f"{name}[{', '.join(parts)}]" if parts else name
