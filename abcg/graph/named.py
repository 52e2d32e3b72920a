"""Values that come with names, in a dict or a pandas Series, as summaries of data often do.

Inside a fit they lie along the last axis of an array, like any other values. Their order there is
that of the data. A result with names is put in that order by name. A plain array must have it.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.functions import Composite, Raised
from abcg.graph.node import Node
from abcg.graph.values import Array, Function
from abcg.graph.wording import first_few

MOST_IN_A_SERIES = 12  # labels that are taken for names with no other sign that they are

Widths = dict[str, int]  # how many numbers each name stands for, in the order of the names


def entries(value: Any) -> dict[str, Any] | None:
    """The entries of a dict, a Series or a frame by their names, or None if they have none.

    The labels of a Series are names if they are distinct texts, and not all dates or numbers.
    """
    if not hasattr(value, "keys"):
        return None
    found = {str(label): entry for label, entry in value.items()}
    if isinstance(value, Mapping):
        return found
    labels = list(value.keys())
    are_texts = all(isinstance(label, str) for label in labels) and len(found) == len(labels)
    return found if are_texts and any(map(_is_a_word, labels)) else None


def _is_a_word(label: str) -> bool:
    """Whether a label begins with a letter, or holds several in a row, as ``4fold`` does."""
    return bool(re.search(r"^[^\W\d_]|[^\W\d_]{4}", label))


def component_names(widths: Widths) -> tuple[str, ...]:
    """A name for each number. Those of a vector are numbered, as ``sfs[0]`` and ``sfs[1]``."""
    return tuple(
        name if width == 1 else f"{name}[{index}]"
        for name, width in widths.items()
        for index in range(width)
    )


def require_same_names(
    subject: str, found: Collection[str], other: str, wanted: Collection[str]
) -> None:
    """Refuse names that are not the ``wanted`` ones, which the ``other`` has."""
    lacking = [f"'{name}'" for name in wanted if name not in found]
    extra = [f"'{name}'" for name in found if name not in wanted]
    faults = []
    if lacking:
        faults.append(f"lacks {first_few(lacking)}")
    if extra:
        faults.append(f"has {first_few(extra)}")
    if faults:
        raise AbcgError(
            f"{subject} {' and '.join(faults)}, unlike {other}. They are matched by name, so give "
            "both the same names"
        )


def are_summaries(groups: Mapping[Any, Any], has_summary: bool) -> bool:
    """Whether the data of these groups are summaries with names. With no plate there is one group.

    A dict always is. The labels of a Series may also be those of observations, such as pupils. They
    are taken so if they differ between groups, or if they are many and no summary is declared:
    matched one by one, many observations would give far too wide a posterior.
    """
    by_group = [_entries_of_data(data) for data in groups.values()]
    if not by_group or not all(by_group):
        return False
    if any(isinstance(data, Mapping) for data in groups.values()):
        return True
    are_alike = all(found.keys() == by_group[0].keys() for found in by_group)
    return are_alike and (has_summary or len(by_group[0]) <= MOST_IN_A_SERIES)


def with_named_data(node: Node, groups: Mapping[Any, Any]) -> Node:
    """Give a node data that ``are_summaries``, and a simulator that is matched to them by name."""
    assert node.function is not None
    named = {label: _entries_of_data(data) for label, data in groups.items()}
    widths, value = _stacked_by_name(node.name, named)
    function = ByName(node.function, node.name, widths, node.vectorized)
    names = component_names(widths)
    return replace(node, shape=value.shape[1:], value=value, names=names, function=function)


def refusing_names(node: Node, groups: Mapping[Any, Any]) -> Node:
    """If labels were taken for those of observations, stop a simulator that shows otherwise."""
    assert node.function is not None
    if not any(map(_entries_of_data, groups.values())):
        return node
    return replace(node, function=ByName(node.function, node.name, {}, node.vectorized))


def _entries_of_data(data: Any) -> dict[str, Any]:
    return {} if hasattr(data, "columns") else entries(data) or {}  # a frame holds observations


def _stacked_by_name(node: str, named: Mapping[Any, Mapping[str, Any]]) -> tuple[Widths, Array]:
    """The widths of the first group's names, and all groups' values in that order."""
    first_label, first = next(iter(named.items()))
    rows = []
    widths: Widths = {}
    for label, found in named.items():
        require_same_names(f"'{node}[{label}]'", found, f"'{node}[{first_label}]'", first)
        row = [declare.numbers(f"{node}[{name}]", found[name], gaps=True).ravel() for name in first]
        for name, values in zip(first, row, strict=True):
            if widths.setdefault(name, len(values)) != len(values):
                raise AbcgError(f"'{name}' in '{node}' must have one length in all the groups")
        rows.append(np.concatenate(row))
    return widths, np.stack(rows)


@dataclass(frozen=True, eq=False)
class ByName(Composite):
    """The simulator of named data. It lays what the user's function returns along a last axis."""

    func: Function  # named as in a partial, so that messages can point into it
    node: str
    widths: Widths  # empty if the data were taken for observations
    vectorized: bool

    @property
    @override
    def functions(self) -> list[Function]:
        return [self.func]

    def __call__(self, rng: np.random.Generator, size: tuple[int, ...], /, **parents: Any) -> Any:
        """Simulate the data. An array is taken to be in the data's order already."""
        result = self.func(rng, size, **parents)
        found = entries(result)
        if found is None and hasattr(result, "keys"):
            labelled = {str(label): entry for label, entry in result.items()}
            # Beside named data, even labels such as 1 or "5%" are names, unless they only count.
            only_count = list(labelled) == [str(index) for index in range(len(labelled))]
            if labelled.keys() == self.widths.keys() or (self.widths and not only_count):
                found = labelled
        if found is None:
            if max(self.widths.values(), default=1) > 1 and np.ndim(result):
                raise AbcgError(
                    f"the data '{self.node}' are a dict of arrays, so its simulator must return "
                    "one too. If those are groups, give per="
                )
            return result
        if not self.widths:
            raise AbcgError(
                f"the simulator of '{self.node}' returns names, but its data were taken for "
                "observations, being a long Series or ones with other labels in each group. If "
                "they are summaries, give them as a dict, with to_dict()"
            )
        subject = f"what the simulator of '{self.node}' returns"
        require_same_names(subject, found, "its data", self.widths)
        columns = [self._as_columns(name, found[name], size[:-1]) for name in self.widths]
        return np.concatenate(columns, axis=-1)

    def _as_columns(self, name: str, entry: Any, cases: Sequence[int]) -> Any:
        """One entry of the result, shaped (*cases, the numbers that its name stands for)."""
        width = self.widths[name]
        if width == 1 and not cases and isinstance(entry, (float, int, np.number)):
            return np.array([entry])  # the usual entry, for which the tests below are costly
        shape = np.shape(entry)
        if np.ma.is_masked(entry):  # joining the entries would drop the mask
            entry = entry.astype(float).filled(np.nan)
        if width == 1 and shape == tuple(cases):
            return np.expand_dims(entry, -1)
        if shape == (*cases, width):
            return entry
        message = f"'{name}' from the simulator of '{self.node}' has shape {shape}"
        if self.vectorized:
            raise AbcgError(
                f"{message}, not {(*cases, width)}; draw it with the size (*size[:-1], {width}), "
                "or use vectorized=False for one draw at a time"
            )
        if shape[-1:] == (width,):  # a tracer has given it many cases at once
            return entry
        if math.prod(shape) == width:  # such as a joint spectrum, which the data hold flat
            return np.ravel(entry)
        raise Raised(f"{message}, but the data have {width} of it")
