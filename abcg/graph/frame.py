"""A table with one row for each observation, and how a model's nodes read it.

A node on a table is declared by names alone. :func:`bind` then gives it the values: its groups,
its data, and the columns that its functions ask for.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.node import Array, Node, Plate
from abcg.graph.structure import require_known
from abcg.graph.wording import how_to_number

if TYPE_CHECKING:
    import pandas as pd

_CORRECT = "correct it, or leave such rows out"


class Frame:
    """The user's table, copied, so that later edits to it do not reach the model."""

    def __init__(self, table: Any) -> None:
        import pandas as pd

        if not isinstance(table, pd.DataFrame):
            raise AbcgError(
                f"Model(table) needs a pandas frame, not {type(table).__name__}. Use "
                "abcg.read_frame, or --layout frame on the command line"
            )
        self.table = table.rename(columns=str).copy()
        if self.table.empty:
            raise AbcgError("the table has no rows; check the file, and any --where")
        if len(twice := self.table.columns[self.table.columns.duplicated()]):
            raise AbcgError(f"the table has two columns called '{twice[0]}'; rename one")
        self.names = list(self.table.columns)
        self.aliases: dict[str, str] = {}

    def column(self, owner: str, name: str) -> "pd.Series":
        name = self._spelled(name)
        require_known(owner, [name], self.names, "a column of the table")
        return self.table[name]

    def covariate(self, owner: str, name: str) -> Array:
        """A column with no gaps, as numbers, truth values or text. A time may be infinite."""
        column = self.column(owner, self.aliases.get(name, name))
        plain = column.astype(object)
        zero = (
            "a function needs a value in every row. If none means zero, as in a column of doses, "
            f"put table[{column.name!r}] = table[{column.name!r}].fillna(0) before Model(table)"
        )
        remedy = zero if column.dtype.kind in "fiu" else _CORRECT
        self._refuse(column, plain.isna() | plain.isin([""]), "is missing", remedy)
        plain = plain.infer_objects()
        if plain.dtype.kind in "mM":
            raise AbcgError(
                f"the column '{column.name}' holds dates or times; turn it into a number, such as "
                "the days since the start"
            )
        return plain.to_numpy() if plain.dtype.kind in "bif" else plain.to_numpy().astype(str)

    def response(self, owner: str, name: str) -> Array:
        """A column of numbers, with NaN where one is missing."""
        import pandas as pd

        column = self.column(owner, name)
        plain = column.astype(object)
        plain = plain.mask(plain.isna() | plain.isin([""]))
        numbers = pd.to_numeric(plain, errors="coerce")
        if numbers.isna().all() and len(words := column[plain.notna()]):
            ordered = isinstance(column.dtype, pd.CategoricalDtype)
            advice = how_to_number(name, column.cat.categories if ordered else words.unique())
            raise AbcgError(f"the response '{name}' holds words, not numbers. {advice}")
        wrong = (numbers.isna() & plain.notna()) | numbers.isin([np.inf, -np.inf])
        self._refuse(column, wrong, "is not a finite number")
        return declare.numbers(name, numbers.to_numpy(), gaps=True)

    def groups(self, owner: str, per: str | None) -> tuple[tuple[Any, ...], Array]:
        """The labels in order of first appearance, and each row's place among them."""
        import pandas as pd

        if per is None:
            return (None,), np.zeros(len(self.table), int)
        column = self.column(f"per= of {owner}", self.aliases.get(per, per))
        self._refuse(column, column.isna() | column.astype(object).isin([""]), "is missing")
        codes, labels = pd.factorize(column.astype(object))
        whole = all(isinstance(label, float) and label.is_integer() for label in labels)
        return tuple(int(label) if whole else label for label in labels), codes

    def by_group(self, owner: str, name: str, per: str | None) -> Array:
        """The one value that a column has in each group."""
        values, (labels, codes) = self.covariate(owner, name), self.groups(owner, per)
        first = values[np.unique(codes, return_index=True)[1]]
        if (differs := first[codes] != values).any():
            where = f"{per} {labels[codes[differs.argmax()]]}" if per else "the table"
            raise AbcgError(
                f"{owner} names the column '{name}', which varies within {where}. Use that column "
                "in the function of the data, or give a per= within which it is constant"
            )
        return first

    def has(self, name: str) -> bool:
        return name in self.aliases or self._spelled(name) in self.names

    def _spelled(self, name: str) -> str:
        """The reader drops the # before a header, and a model may still write it."""
        marked = name not in self.names and name in (f"#{self.names[0]}", f"# {self.names[0]}")
        return self.names[0] if marked else name

    def _refuse(
        self, column: "pd.Series", faulty: "pd.Series", fault: str, remedy: str = _CORRECT
    ) -> None:
        if len(rows := np.flatnonzero(faulty)):
            label = column.index[rows[0]]
            row = f"row {rows[0] + 1}" + (f" (index {label})" if label != rows[0] else "")
            others = f", and in {len(rows) - 1:,} more" if len(rows) > 1 else ""
            raise AbcgError(
                f"the column '{column.name}' {fault} in {row} of the table{others}; {remedy}"
            )


def bind(
    frame: Frame,
    nodes: Mapping[str, Node],
    plates: Mapping[str, Plate],
    asked: Mapping[str, Iterable[str]],
) -> tuple[dict[str, Node], dict[str, Plate]]:
    """The nodes with their data and columns, and the plates with their nesting.

    ``asked`` has, for each node, the names that its summaries and its blocks take as arguments.
    """
    plates, bound = dict(plates), {}
    for name, node in nodes.items():
        known = [*nodes, *frame.aliases, *frame.names]
        require_known(f"'{name}'", node.parents, known, "a node or a column of the table")
        wanted = [n for n in (*node.parents, *asked[name]) if n not in nodes and frame.has(n)]
        node = replace(node, parents=tuple(n for n in node.parents if n in nodes))
        if node.plate is not None and node.plate not in plates:
            plates[node.plate] = Plate(frame.groups(f"'{name}'", node.plate)[0])
        bound[name] = replace(node, columns=dict.fromkeys(wanted, np.empty(0)))
    plates = _nested(frame, bound, plates)
    for name, node in bound.items():
        if node.responses:
            bound[name] = _with_rows(frame, node)
        elif node.columns:
            per = _finest(name, bound, plates)
            columns = {c: frame.by_group(f"'{name}'", c, per) for c in node.columns}
            bound[name] = replace(node, plate=per, columns=columns)
        bound[name] = replace(
            bound[name], reads=tuple(c for c in nodes[name].parents if c in node.columns)
        )
    return bound, plates


def _with_rows(frame: Frame, node: Node) -> Node:
    """An observed node, with each group's rows side by side."""
    owner = f"'{node.name}'"
    codes = frame.groups(owner, node.plate)[1]
    lengths = np.bincount(codes)
    declare.require_room(node.name, len(lengths), lengths.max(), len(node.responses))
    inside = np.arange(lengths.max()) < lengths[:, None]
    rows = np.full(inside.shape, -1)
    rows[inside] = np.argsort(codes, kind="stable")
    value = node.value  # calibration puts simulated data in the table's place
    if value is None:
        value = np.stack([frame.response(owner, name)[rows] for name in node.responses], axis=1)
        value = value if inside.all() else np.where(inside[:, None], value, np.nan)
        value = value if node.several else value[:, 0]
    return replace(
        node,
        shape=value.shape[1:],
        value=value,
        lengths=None if inside.all() else lengths,
        rows=rows,
        columns={name: frame.covariate(owner, name)[rows] for name in node.columns},
    )


def _levels(name: str, nodes: Mapping[str, Node], seen: tuple[str, ...] = ()) -> set[str]:
    """The plates of a node and of all above it. A cycle is reported later."""
    above = [_levels(p, nodes, (*seen, name)) for p in nodes[name].parents if p not in seen]
    return set().union(*above, filter(None, [nodes[name].plate]))


def _finest(name: str, nodes: Mapping[str, Node], plates: Mapping[str, Plate]) -> str | None:
    """A node's plate; a derived one with none takes that of its parents."""
    node = nodes[name]
    if node.plate is not None or node.kind != "derived":
        return node.plate
    return max(sorted(_levels(name, nodes)), key=lambda p: len(plates[p].labels), default=None)


def _nested(frame: Frame, nodes: Mapping[str, Node], plates: dict[str, Plate]) -> dict[str, Plate]:
    """Put each plate within the next coarser one that its nodes depend on."""
    outer: dict[str, set[str]] = {}
    for name, node in nodes.items():
        if node.plate is not None and frame.has(node.plate):
            outer.setdefault(node.plate, set()).update(filter(frame.has, _levels(name, nodes)))
    for plate, levels in outer.items():
        chain = sorted(levels, key=lambda p: (-len(plates[p].labels), p != plate, p))
        for inner, around in pairwise(chain):
            own, other = (frame.groups(f"'{p}'", p)[1] for p in (inner, around))
            enclosing = other[np.unique(own, return_index=True)[1]]
            if (astray := enclosing[own] != other).any():
                raise AbcgError(
                    f"{inner} {plates[inner].labels[own[astray.argmax()]]} occurs in more than one "
                    f"{around}, and groups may nest but not cross. If the labels only repeat, make "
                    "a column that joins the two. If they do cross, make one effect a vector "
                    "with shape=, and index it by a column of numbers"
                )
            plates[inner] = Plate(plates[inner].labels, around, enclosing)
    return plates
