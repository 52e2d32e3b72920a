"""Which columns are data: each a group (wide), one beside the groups (long), or all (rows)."""

from dataclasses import dataclass

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.columns import Column, find, names_of
from abcg.io.tables.kinds import (
    GROUP,
    VALUE,
    is_numbered,
    kind_of,
    numbers_groups,
    only_annotates,
    runs_like_time,
)
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.totals import summary_columns

Kinds = dict[Column, str]


@dataclass
class ColumnRoles:
    """`name` is "wide", "long" or "rows". A long table has a `group` and one of `values`."""

    name: str
    values: list[Column]
    group: Column | None
    time: Column | None


def choose_layout(
    columns: list[Column], options: ReadOptions, totalled: bool, log: ReadLog
) -> ColumnRoles:
    """`totalled` says that closing rows summed up the columns, as they would for groups."""
    kinds = {column: kind_of(column, columns, options) for column in columns}
    kinds |= {find(name, columns, "text"): "labels" for name in options.text}
    chosen = [find(name, columns, "where") for name, _ in options.where]
    kinds |= {c: "selected" for c in chosen if chosen.count(c) == 1 and kinds[c] != "labels"}
    kinds |= {find(name, columns, "ignore"): "ignored" for name in options.ignore}
    group = find(options.group, columns, "group") if options.group else None
    value = find(options.value, columns, "value") if options.value else None
    if group is not None and group is value:
        raise AbcgError("--group and --value name the same column. Name two.")
    values = [find(name, columns, "columns") for name in options.columns]
    given = {group, value, *values}
    free = {column: kind for column, kind in kinds.items() if column not in given}
    name = options.layout or ("long" if group or value else "wide" if values else None)

    if name == "wide":
        named = [c for c in _of(free, "labels") if GROUP.fullmatch(c.name) and not options.text]
        free |= {column: "numbers" for column in named if column.whole}
    if name == "rows" and not group and (group := _row_names(free)):
        del free[group]
    if not values:
        # "time" and "obs" are the observations themselves when no other column can be.
        times = [column for column in _of(free, "times") if column.numeric]
        values = [value] if value else _of(free, "numbers") or times
        summaries = [] if name == "long" else summary_columns(values)
        data = [column for column in values if column not in summaries]
        name = name or _wide_or_long(free, data, totalled)
        if name == "long":
            group, values = _group_and_value(free, group, value, values)
        else:
            values, kinds = data, kinds | dict.fromkeys(summaries, "a summary")
    if not values:
        raise AbcgError(
            f"none of {names_of(columns)} is a column of observations. "
            "Name them with --columns, or with --group and --value."
        )
    used = {group, *values}
    unused = {column: kind for column, kind in kinds.items() if column not in used}
    if not (options.columns or (group and value)):
        unasked = {c: kind for c, kind in unused.items() if kind not in ("ignored", "selected")}
        log.aside += [f"{column} ({kind})" for column, kind in unasked.items()]
        log.suspect |= "a summary" in unasked.values()
    return ColumnRoles(name or "wide", values, group, next(iter(_of(unused, "times")), None))


def _of(kinds: Kinds, *wanted: str) -> list[Column]:
    return [column for column, kind in kinds.items() if kind in wanted]


def _wide_or_long(kinds: Kinds, values: list[Column], totalled: bool) -> str:
    """Decide from the cells, or stop where another reading is plausible."""
    if len(values) == 1:
        if _of(kinds, "labels", "remarks"):
            return "long"
        suspects = [c for c in _of(kinds, "times", "index") if c.repeats and c not in values]
        if any(column.numeric and column not in values for column in _of(kinds, "times")):
            suspects += [column for column in values if numbers_groups(column, values)]
    else:
        names = _of(kinds, "labels") + [c for c in _of(kinds, "index") if not c.numeric]
        suspects = [column for column in names if not only_annotates(column, values, totalled)]
        suspects += [column for column in values if numbers_groups(column, values)]
    if suspects and sum(1 for column in values if VALUE.fullmatch(column.name)) == 1:
        return "long"
    if suspects and values:
        lines = [f"{suspects[0]} could name the group of each row.", *_choices(kinds, suspects)]
        ignore = ""
        if any(column.numeric for column in suspects):
            ignore = " and --ignore any that is not"
        lines.append(f"If each column of numbers is a group, give --layout wide{ignore}.")
        if not all(column.repeats for column in suspects):
            lines.append("If each row is a group, give --layout rows.")
        raise AbcgError("\n  ".join(lines))

    for column in _of(kinds, "times"):
        if column.numeric and column not in values and not runs_like_time(column):
            raise AbcgError(
                f"{column} is named like a time, but is out of order. Set it aside with --ignore "
                f"{column.flag}, or name all the columns of data with --columns."
            )
    for column in values if len(values) > 1 else ():
        beside = column is values[0] and column.whole and any(c.has_fractions for c in values)
        steps = np.diff(column.values)
        if len(steps) >= (3 if beside else 7) and 0 < steps.max() < 1.000001 * steps.min():
            raise AbcgError(
                f"{column} rises in equal steps, like an index. Set it aside with --ignore "
                f"{column.flag}, or keep it as a group with --layout wide. If each row is a "
                f"group, give --layout rows --group {column.flag}."
            )
    return "wide"


def _group_and_value(
    kinds: Kinds, group: Column | None, value: Column | None, values: list[Column]
) -> tuple[Column, list[Column]]:
    """The two columns of a long table, where one alone can be each."""
    groups = [group] if group else _of(kinds, "labels") or _of(kinds, "remarks")
    groups = groups or [c for c in _of(kinds, "numbers") if c.whole and c.repeats]
    groups = [column for column in groups if column.repeats] or groups
    named = [column for column in groups if GROUP.fullmatch(column.name)]
    if len(named) == 1 and (named[0] is groups[0] or _describe(groups, named[0])):
        groups = named
    if len(groups) == 1 and not value:
        values = [column for column in values if column not in groups]
        # A time that the groups do not share may be what was measured.
        codes = all(c.distinct == 2 or numbers_groups(c, [c]) for c in values)
        values += [
            column
            for column in _of(kinds, "times")
            if column.numeric and column not in values and 2 * column.distinct > column.size
            if (codes and not any(c.has_fractions for c in values))
            or not runs_like_time(column, groups[0])
        ]
        values = [column for column in values if VALUE.fullmatch(column.name)] or values
    if len(groups) != 1 or len(values) != 1:
        role = "names the groups" if len(groups) != 1 else "holds the values"
        lines = [f"it is not clear which column {role}.", *_choices(kinds, groups, group, value)]
        raise AbcgError("\n  ".join(lines))
    return groups[0], values


def _describe(columns: list[Column], group: Column) -> bool:
    """Whether each is constant within the groups, as the sex of a subject is."""
    groups = group.codes
    first_rows = np.unique(groups, return_index=True)[1][groups]
    return all((column.codes == column.codes[first_rows]).all() for column in columns)


def _row_names(kinds: Kinds) -> Column | None:
    """The column that names the rows; with none, they are numbered."""
    found = _of(kinds, "labels") or _of(kinds, "index") or _of(kinds, "times")
    found = [column for column in found if not column.repeats] or found
    if len(found) > 1:
        raise AbcgError(f"each of {names_of(found)} could name the rows. Give --group COLUMN.")
    numbers = _of(kinds, "numbers")
    if not found and numbers and not is_numbered([column.key for column in numbers]):
        first = numbers[0]
        if first.whole and not first.repeats:
            raise AbcgError(
                f"{first} could name the rows. If so, give --group {first.flag}. "
                "If not, name all the columns of data with --columns."
            )
    return found[0] if found else None


def _choices(
    kinds: Kinds, suspects: list[Column], group: Column | None = None, value: Column | None = None
) -> list[str]:
    """The flags of a long table, with every column that could serve and no favourite."""
    usable = _of(kinds, "labels", "numbers", "times", "index")
    groups = [c for c in usable if c in suspects or (c.repeats and (c.whole or not c.numeric))]
    groups = [group] if group else groups or usable
    values = [c for c in _of(kinds, "numbers", "times") if c.numeric and [c] != groups]
    roles = {"group": groups, "value": [value] if value else values}
    flags = [f"--{role} {c[0].flag if len(c) == 1 else 'COLUMN'}" for role, c in roles.items()]
    return [f"For a long table, give {' '.join(flags)}."] + [
        f"  The {role}s could be in: {names_of(found) or 'no column'}"
        for role, found in roles.items()
        if len(found) != 1
    ]
