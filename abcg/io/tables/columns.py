"""A column of cells, what they show about it, and how an option picks columns and rows."""

import shlex
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.wording import first_few
from abcg.io.tables.cells import (
    NUMBER,
    TO_PYTHON,
    Typed,
    is_integer,
    is_nearly_number,
    is_number,
    quoted,
    tidy,
    value_of,
)

Array = NDArray[np.float64]


@dataclass(eq=False)
class Column:
    """`name` is empty where the header gives none. `position` counts from 1."""

    name: str
    position: int
    cells: list[str]
    lines: list[int]
    missing: frozenset[str]

    @cached_property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell.lower() not in self.missing]

    @cached_property
    def words(self) -> list[str]:
        return [cell for cell in self.filled if not is_number(cell)]

    @cached_property
    def distinct(self) -> int:
        return len(set(self.filled))

    @cached_property
    def whole(self) -> bool:
        return bool(self.filled) and all(map(is_integer, self.filled))

    @cached_property
    def numeric(self) -> bool:
        """Whether at least half of it is meant as numbers, if only like "<0.1"."""
        other = sum(1 for cell in self.words if not is_nearly_number(cell))
        return bool(self.filled) and 2 * other <= len(self.filled)

    @cached_property
    def literals(self) -> list[str]:
        """Its numbers as Python writes them, by a decimal mark that is only good for judging it."""
        numbers = set(self.filled) - set(self.words)
        marked = (cell for cell in numbers if "," in cell or cell.count(".") > 1)
        mark = "point" if all(map(NUMBER["point"].fullmatch, marked)) else "comma"
        known = {c: c if isinstance(c, Typed) else c.translate(TO_PYTHON[mark]) for c in numbers}
        return [known[c] if c in known and known[c].count(".") < 2 else "nan" for c in self.cells]

    @cached_property
    def values(self) -> Array:
        return np.ma.masked_invalid(np.array(self.literals, float)).filled(np.nan)

    @cached_property
    def has_fractions(self) -> bool:
        return bool((self.values[np.isfinite(self.values)] % 1).any())

    @property
    def repeats(self) -> bool:
        return 1 < self.distinct < len(self.filled)

    @property
    def key(self) -> str:
        return self.name or str(self.position)

    @property
    def flag(self) -> str:
        """What the user calls it on a command line."""
        return shlex.quote(str(self.position) if self.key.startswith("-") else self.key)

    def __str__(self) -> str:
        return f"column {quoted(self.name) if self.name else self.position}"

    def at(self, index: int) -> str:
        return f"line {self.lines[index]}, {self}"

    def holds(self, index: int) -> str:
        return f"{self.at(index)} holds {quoted(self.cells[index])}"

    def take(self, rows: Sequence[int]) -> "Column":
        return replace(
            self, cells=[self.cells[n] for n in rows], lines=[self.lines[n] for n in rows]
        )

    def some(self, rows: Sequence[int]) -> "Column":
        """Like `take`, for rows that are few enough to be gone through one by one."""
        return self.take(rows)

    @property
    def sample(self) -> "Column":
        """Enough of its cells to judge it by."""
        return self

    def parsed(self, parse: Callable[["Column"], Array]) -> Array:
        return parse(self)


def names_of(columns: Iterable[Column]) -> str:
    return first_few((quoted(column.key) for column in columns), most=60)


def find(name: str, columns: list[Column], option: str) -> Column:
    name = tidy(name)
    for matches in (
        [column for column in columns if column.name == name],
        [column for column in columns if column.name.casefold() == name.casefold()],
        [column for column in columns if str(column.position) == name],
    ):
        if len(matches) == 1:
            return matches[0]
    raise AbcgError(
        f"--{option} {quoted(name)} does not pick one column out of {names_of(columns)}. "
        "Give its name, or its number from 1."
    )


def by_name(columns: list[Column]) -> dict[str, Column]:
    found: dict[str, Column] = {}
    for column in columns:
        if found.setdefault(column.key, column) is not column:
            raise AbcgError(
                f"columns {found[column.key].position} and {column.position} are both named "
                f"{quoted(column.key)}. Rename one, or give --ignore {column.position}."
            )
    return found


def select_rows(columns: list[Column], where: Sequence[tuple[str, str]]) -> list[Column]:
    """The rows that have, in each column named, one of the values given for it."""
    chosen: dict[Column, set[str]] = defaultdict(set)
    for name, value in where:
        column = find(name, columns, "where")
        cells = dict.fromkeys(column.cells)
        same = {cell for cell in cells if tidy(cell) == tidy(value)}
        if column.sample.numeric and not any(
            cell[:1] == "0" and cell[1:2].isdigit() for cell in cells
        ):
            same |= {cell for cell in cells if value_of(cell) == value_of(value)}
        same = same or {cell for cell in cells if cell.casefold() == value.casefold()}
        if not same:
            raise AbcgError(
                f"{column} never holds {quoted(value)}, only {first_few(map(quoted, cells), 20)}. "
                "Correct --where."
            )
        chosen[column] |= same
    if not chosen:
        return columns
    rows = [n for n in range(len(columns[0].lines)) if all(c.cells[n] in chosen[c] for c in chosen)]
    if not rows:
        raise AbcgError("no row meets every --where. Give fewer of them.")
    return [column.take(rows) for column in columns]


def warn_of_two_spellings(column: Column) -> None:
    """Such names may be meant to differ, as the genotypes Aa and aa are, so they stay apart."""
    seen: dict[float | str, str] = {}
    for name in dict.fromkeys(map(tidy, dict.fromkeys(column.filled))):
        if (first := seen.setdefault(value_of(name.casefold()), name)) != name:
            message = (
                f"{column} holds both {quoted(first)} and {quoted(name)}, which are kept apart. "
                f"If they are one, spell it one way; if not, give --text {column.flag}."
            )
            warnings.warn(message, AbcgWarning, stacklevel=2)
