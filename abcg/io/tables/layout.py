"""Which columns are data: one per group (wide), or one of groups and one of values (long)."""

import itertools
import re
import shlex
from dataclasses import dataclass

from abcg.errors import AbcgError
from abcg.io.tables.cells import (
    is_date,
    is_integer,
    is_nearly_number,
    is_number,
    listed,
    quoted,
    tidy,
)
from abcg.io.tables.header import Column
from abcg.io.tables.options import ReadOptions

# Names that settle what a column is where its cells do not.
_INDEX = re.compile(r"index|row|#|unnamed: \d+|\.\.\.1", re.IGNORECASE)
_TIME = re.compile(
    r"date|datum|datetime|time|timestamp|day|week|month|year|m?jd|obs|observation|rep|replicate",
    re.IGNORECASE,
)
_GROUP = re.compile(
    r"(group|series|variable|subject|patient|site|school|source|station|town|batch)([ _.]?id)?|id",
    re.IGNORECASE,
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_VALUE = re.compile(r"values?|measurement", re.IGNORECASE)


@dataclass
class Layout:
    """A long table has a `group` column, and one column of `values`."""

    values: list[Column]
    group: Column | None
    time: Column | None
    aside: list[str]


def choose_layout(columns: list[Column], options: ReadOptions, has_header: bool) -> Layout:
    kinds = {column: _kind(column, has_header and column is columns[0]) for column in columns}
    if options.layout != "wide" and _is_counter(columns[0]) and any(map(_has_fractions, columns)):
        kinds[columns[0]] = kinds[columns[0]].replace("numbers", "index")
    kinds |= {_find(name, columns, "ignore"): "ignored" for name in options.ignore}
    group = _find(options.group, columns, "group") if options.group else None
    value = _find(options.value, columns, "value") if options.value else None
    if group is not None and group is value:
        raise AbcgError("--group and --value name the same column. Name two.")
    free = {column: kind for column, kind in kinds.items() if column not in (group, value)}
    values = [value] if value else [column for column, kind in free.items() if kind == "numbers"]
    # "time" and "obs" are the observations themselves when no other column can be.
    values = values or [c for c, kind in free.items() if kind == "times" and c.numbers]

    if options.columns:
        values = [_find(name, columns, "columns") for name in options.columns]
    elif options.layout == "wide":
        values += [c for c, kind in free.items() if kind == "labels" and c.numbers == len(c.filled)]
        values.sort(key=lambda column: column.position)
    elif group or value or options.layout == "long" or _is_long(free, values):
        group = group or _group_column(free, values)
        values = [_value_column([column for column in values if column is not group])]
    if not values:
        raise AbcgError(
            f"none of {listed(quoted(c.key) for c in columns)} is a column of observations. "
            "Name them with --columns, or with --group and --value."
        )

    used = {group, *values}
    unused = {column: kind for column, kind in kinds.items() if column not in used}
    time = next((column for column, kind in unused.items() if kind == "times"), None)
    return Layout(values, group, time, [f"{column} ({kind})" for column, kind in unused.items()])


def _find(name: str, columns: list[Column], option: str) -> Column:
    name = tidy(name)
    for matches in (
        [column for column in columns if column.name == name],
        [column for column in columns if column.name.casefold() == name.casefold()],
        [column for column in columns if str(column.position) == name],
    ):
        if len(matches) == 1:
            return matches[0]
    raise AbcgError(
        f"--{option} {quoted(name)} does not pick one column out of "
        f"{listed(quoted(column.key) for column in columns)}. Give its name, or its number from 1."
    )


def _kind(column: Column, in_corner: bool) -> str:
    """R and pandas leave the corner of the header blank, above their index."""
    filled = column.filled
    if not filled:
        return "labels" if column.name.lower() == "group" else "empty"
    if 2 * sum(1 for cell in filled[:200] if is_date(cell)) > len(filled[:200]):
        return "times"
    if _TIME.fullmatch(column.name) or (in_corner and column.name == "t"):
        return "times"
    if in_corner and all(map(_COMPACT_DATE.fullmatch, filled)):
        return "times"
    if (in_corner and not column.name) or _INDEX.fullmatch(column.name):
        return "index" if column.distinct == len(filled) or column.numbers else "labels"
    if column.numbers < len(filled):
        nearly = column.numbers + sum(1 for cell in filled if is_nearly_number(cell))
        if 2 * nearly < len(filled) or _GROUP.fullmatch(column.name):
            return "labels"
    elif _GROUP.fullmatch(column.name) and all(map(is_integer, filled)):
        return "index" if column.name.lower() == "id" and _counts_rows(column) else "labels"
    return "numbers"


def _counts_rows(column: Column) -> bool:
    return any(
        all(cell == str(n) for n, cell in enumerate(column.cells, start)) for start in (0, 1)
    )


def _is_counter(column: Column) -> bool:
    """Whether it counts the rows for longer than data would by chance. R calls an index X."""
    return (len(column.cells) >= 8 or column.name == "X") and _counts_rows(column)


def _has_fractions(column: Column) -> bool:
    return any(is_number(cell) and ("." in cell or "," in cell) for cell in column.filled)


def _repeats(column: Column) -> bool:
    return 1 < column.distinct < len(column.filled)


def _mostly_filled(column: Column) -> bool:
    return 2 * len(column.filled) > len(column.cells)


def _is_long(kinds: dict[Column, str], values: list[Column]) -> bool:
    """Decide from the cells, or refuse where both readings are plausible."""
    labels = [column for column, kind in kinds.items() if kind == "labels"]
    if labels and len(values) == 1:
        return True
    suspects = [
        column
        for column in labels
        if _GROUP.fullmatch(column.name) or (_repeats(column) and _mostly_filled(column))
    ]
    if len(values) == 1:
        suspects += [c for c, kind in kinds.items() if kind in ("times", "index") and _repeats(c)]
    if len(values) == 2 and _numbers_groups(*values):
        suspects.append(values[0])
    if suspects and sum(1 for column in values if _VALUE.fullmatch(column.name)) == 1:
        return True
    if suspects and values:
        raise AbcgError(
            f"{suspects[0]} could name the group of each row. If so, give --group "
            f"{shlex.quote(suspects[0].key)} --value {shlex.quote(values[-1].key)} (or another "
            "column). If each column of numbers is a group, give --layout wide."
        )
    for column in labels:
        if 0 < column.numbers < len(column.filled):
            index = column.cells.index(next(c for c in column.filled if not is_number(c)))
            raise AbcgError(
                f"{column.at(index)} holds {quoted(column.cells[index])} among numbers. Correct "
                f"it, declare it with --missing, or give --ignore {shlex.quote(column.key)}."
            )
    for column in values:
        if len(values) > 1 and _is_counter(column):
            raise AbcgError(
                f"{column} counts the rows. Set it aside with --ignore {shlex.quote(column.key)}, "
                "or keep it as a group with --layout wide."
            )
    return False


def _numbers_groups(first: Column, second: Column) -> bool:
    """Whether the first of two numeric columns looks like group numbers: 1, 1, 1, 2, 2, 2."""
    if not (all(map(is_integer, first.cells)) and _repeats(first)):
        return False
    if first.distinct > len(first.cells) / 2:  # Few repeats: only 1, 2, 3, … is telling.
        from_one = set(first.cells) == {str(n + 1) for n in range(first.distinct)}
        return from_one and _has_fractions(second)
    in_runs = len(list(itertools.groupby(first.cells))) == first.distinct
    return in_runs or _has_fractions(second) or bool(_VALUE.fullmatch(second.name))


def _group_column(kinds: dict[Column, str], values: list[Column]) -> Column:
    found = [column for column, kind in kinds.items() if kind == "labels"]
    found = found or [
        c for c in kinds if c in values and _repeats(c) and all(map(is_integer, c.cells))
    ]
    for likely in (_mostly_filled, _repeats, lambda column: _GROUP.fullmatch(column.name)):
        found = [column for column in found if likely(column)] or found
    if len(found) != 1:
        names = listed(quoted(column.key) for column in found or kinds)
        raise AbcgError(f"it is not clear which column names the groups: {names}. Give --group.")
    return found[0]


def _value_column(values: list[Column]) -> Column:
    found = [column for column in values if _VALUE.fullmatch(column.name)] or values
    if len(found) != 1:
        names = listed(quoted(column.key) for column in found) or "none holds numbers"
        raise AbcgError(f"it is not clear which column holds the values: {names}. Give --value.")
    return found[0]
