"""Which columns of a table are data, and how they make groups.

A table has one of three layouts:

    wide   each column of numbers is a group
    long   one column names the group of each row, and another holds its value
    rows   each row is a group; this is never guessed, and needs `layout="rows"`

The options decide first, and the names and cells of the columns decide what they leave open. A
wrong layout would give a wrong posterior with no sign of it, so any real doubt is an error that
lists the flags for each reading.
"""

from dataclasses import dataclass, field

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.columns import Column, find, names_of
from abcg.io.tables.kinds import (
    GROUP_NAME,
    REPLICATE_NAME,
    VALUE_NAME,
    ColumnKind,
    could_number_groups,
    is_numbered,
    kind_of,
    only_annotates,
    rises_like_an_index,
    runs_like_time,
)
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.totals import summary_columns

Kinds = dict[Column, ColumnKind]


@dataclass
class ColumnRoles:
    """The layout of a table, and the part that its columns play in it."""

    layout: str  # "wide", "long" or "rows"
    values: list[Column]  # the observations; a long table has one such column
    group: Column | None  # names the group of each row, unless the table is wide
    summaries: list[Column] = field(default_factory=list)  # such as a total of the values
    time: Column | None = None  # is not read, but shows where a series lacks a row


def choose_layout(
    columns: list[Column], options: ReadOptions, totalled: bool, log: ReadLog
) -> ColumnRoles:
    """Give the columns their roles, and note in the log those that get none.

    `totalled` says that closing rows summed up the columns, as they would if each were a group.
    """
    kinds = _kinds_under_options(columns, options)
    roles = _assign_roles(kinds, options, totalled)
    if not roles.values:
        raise AbcgError(
            f"none of {names_of(columns)} is a column of observations. "
            "Name them with --columns, or with --group and --value."
        )

    kinds |= dict.fromkeys(roles.summaries, ColumnKind.SUMMARY)
    used = {roles.group, *roles.values}
    unused = {column: kind for column, kind in kinds.items() if column not in used}
    times = _of_kind(unused, ColumnKind.TIMES)
    true_times = [column for column in times if not REPLICATE_NAME.fullmatch(column.name)]
    roles.time = next(iter(true_times or times), None)
    user_named_values = options.columns or (roles.group and options.value)
    if not user_named_values:
        _note_unused(unused, log)
    return roles


def _kinds_under_options(columns: list[Column], options: ReadOptions) -> Kinds:
    """The kind of each column, as it looks unless `text`, `where` or `ignore` says otherwise."""
    kinds = {column: kind_of(column, columns, options) for column in columns}
    for name in options.text:
        kinds[find(name, columns, "text")] = ColumnKind.LABELS
    filters = [find(name, columns, "where") for name, _ in options.where]
    for column in filters:
        if filters.count(column) == 1 and kinds[column] != ColumnKind.LABELS:
            kinds[column] = ColumnKind.SELECTED
    for name in options.ignore:
        kinds[find(name, columns, "ignore")] = ColumnKind.IGNORED
    return kinds


def _assign_roles(kinds: Kinds, options: ReadOptions, totalled: bool) -> ColumnRoles:
    """Take the roles that the options give, and fill the others from the columns still free."""
    columns = list(kinds)
    group = find(options.group, columns, "group") if options.group else None
    value = find(options.value, columns, "value") if options.value else None
    if group is not None and group is value:
        raise AbcgError("--group and --value name the same column. Name two.")
    listed = [find(name, columns, "columns") for name in options.columns]
    taken = {group, value, *listed}
    free = {column: kind for column, kind in kinds.items() if column not in taken}

    layout = options.layout
    if layout is None and (group or value):
        layout = "long"
    if layout == "rows" and not group:
        group = _row_names(free)
        free = {column: kind for column, kind in free.items() if column is not group}
    if listed:
        return ColumnRoles(layout or "wide", listed, group)
    if layout == "wide" and not options.text:
        free |= dict.fromkeys(_counts_named_like_groups(free), ColumnKind.NUMBERS)

    candidates = [value] if value else _possible_values(free)
    if layout == "long":
        return _long_roles(free, group, value, candidates)
    summaries = summary_columns(candidates)
    values = [column for column in candidates if column not in summaries]
    if layout is None and _detect_layout(free, values, totalled) == "long":
        return _long_roles(free, group, value, candidates)
    return ColumnRoles(layout or "wide", values, group, summaries)


def _note_unused(unused: Kinds, log: ReadLog) -> None:
    """Log the columns that are left out although the user did not ask for that."""
    for column, kind in unused.items():
        if kind not in (ColumnKind.IGNORED, ColumnKind.SELECTED):
            log.aside.append(f"{column} ({kind})")
    log.suspect |= ColumnKind.SUMMARY in unused.values()


def _of_kind(kinds: Kinds, *wanted: ColumnKind) -> list[Column]:
    return [column for column, kind in kinds.items() if kind in wanted]


def _numeric_times(kinds: Kinds) -> list[Column]:
    return [column for column in _of_kind(kinds, ColumnKind.TIMES) if column.is_numeric]


def _named_as_value(columns: list[Column]) -> list[Column]:
    return [column for column in columns if VALUE_NAME.fullmatch(column.name)]


def _counts_named_like_groups(kinds: Kinds) -> list[Column]:
    """Whole numbers under a name such as "site", which are data if the table is known as wide."""
    labels = _of_kind(kinds, ColumnKind.LABELS)
    return [column for column in labels if GROUP_NAME.fullmatch(column.name) and column.is_whole]


def _possible_values(kinds: Kinds) -> list[Column]:
    """The columns of numbers. Where there are none, "time" or "obs" is what was measured."""
    return _of_kind(kinds, ColumnKind.NUMBERS) or _numeric_times(kinds)


def _detect_layout(kinds: Kinds, values: list[Column], totalled: bool) -> str:
    """Tell "wide" from "long" by the cells, or stop where both readings are plausible."""
    if len(values) == 1 and _of_kind(kinds, ColumnKind.LABELS, ColumnKind.REMARKS):
        return "long"
    possible_groups = _could_name_groups(kinds, values, totalled)
    if possible_groups and len(_named_as_value(values)) == 1:
        return "long"
    if possible_groups and values:
        raise _unclear_layout(kinds, possible_groups)
    _refuse_unordered_times(kinds, values)
    _refuse_index_among(values)
    return "wide"


def _could_name_groups(kinds: Kinds, values: list[Column], totalled: bool) -> list[Column]:
    """The columns that speak against a wide table, since they may give the group of each row."""
    if len(values) == 1:
        (value,) = values
        counters = _of_kind(kinds, ColumnKind.TIMES, ColumnKind.INDEX)
        found = [column for column in counters if column.repeats and column is not value]
        # A time may be what was measured, and then the one column of numbers may be the groups.
        has_time = any(column is not value for column in _numeric_times(kinds))
        if has_time and could_number_groups(value, values):
            found.append(value)
        return found
    texts = _of_kind(kinds, ColumnKind.LABELS)
    texts += [column for column in _of_kind(kinds, ColumnKind.INDEX) if not column.is_numeric]
    found = [column for column in texts if not only_annotates(column, values, totalled)]
    return found + [column for column in values if could_number_groups(column, values)]


def _unclear_layout(kinds: Kinds, possible_groups: list[Column]) -> AbcgError:
    """The error for a table that fits several layouts, with the flags for each."""
    lines = [f"{possible_groups[0]} could name the group of each row."]
    lines += _advice_for_long(kinds, possible_groups)
    ignore = ""
    if any(column.is_numeric for column in possible_groups):
        ignore = " and --ignore any that is not"
    lines.append(f"If each column of numbers is a group, give --layout wide{ignore}.")
    if not all(column.repeats for column in possible_groups):
        lines.append("If each row is a group, give --layout rows.")
    return AbcgError("\n  ".join(lines))


def _refuse_unordered_times(kinds: Kinds, values: list[Column]) -> None:
    """Stop before setting aside a "time" that may be a measurement, such as a time to recover."""
    for column in _numeric_times(kinds):
        if column not in values and not runs_like_time(column):
            raise AbcgError(
                f"{column} is named like a time, but is out of order. Set it aside with --ignore "
                f"{column.flag}, or name all the columns of data with --columns."
            )


def _refuse_index_among(values: list[Column]) -> None:
    """Stop before reading as one of several groups a column that may only number the rows."""
    if len(values) < 2:
        return
    for column in values:
        if rises_like_an_index(column, values):
            raise AbcgError(
                f"{column} rises in equal steps, like an index. Set it aside with --ignore "
                f"{column.flag}, or keep it as a group with --layout wide. If each row is a "
                f"group, give --layout rows --group {column.flag}."
            )


def _long_roles(
    kinds: Kinds, group: Column | None, value: Column | None, values: list[Column]
) -> ColumnRoles:
    """The two columns of a long table. It is an error unless exactly one can play each part.

    `group` and `value` are those that the user named, and `values` the candidates for the latter.
    """
    groups = [group] if group else _group_candidates(kinds)
    if len(groups) == 1 and not value:
        values = _value_candidates(kinds, groups[0], values)
    if len(groups) != 1 or len(values) != 1:
        role = "names the groups" if len(groups) != 1 else "holds the values"
        advice = _advice_for_long(kinds, groups, group, value)
        raise AbcgError("\n  ".join([f"it is not clear which column {role}.", *advice]))
    return ColumnRoles("long", values, groups[0])


def _group_candidates(kinds: Kinds) -> list[Column]:
    """The likeliest columns to name the groups of a long table."""
    groups = _of_kind(kinds, ColumnKind.LABELS) or _of_kind(kinds, ColumnKind.REMARKS)
    if not groups:
        numbers = _of_kind(kinds, ColumnKind.NUMBERS)
        groups = [column for column in numbers if column.is_whole and column.repeats]
    groups = [column for column in groups if column.repeats] or groups
    named = [column for column in groups if GROUP_NAME.fullmatch(column.name)]
    if len(named) == 1 and (named[0] is groups[0] or _are_constant_within(groups, named[0])):
        return named
    return groups


def _value_candidates(kinds: Kinds, group: Column, numbers: list[Column]) -> list[Column]:
    """The likeliest columns to hold the values of a long table whose groups are known."""
    values = [column for column in numbers if column is not group]
    only_codes = all(map(_looks_like_codes, values))
    for time in _numeric_times(kinds):
        # A time that the groups do not share may be what was measured.
        unshared = time not in values and 2 * time.distinct_count > time.size
        if unshared and (only_codes or not runs_like_time(time, group)):
            values.append(time)
    return _named_as_value(values) or values


def _looks_like_codes(column: Column) -> bool:
    """Whether numbers seem to stand for categories, as 0 and 1 do for a treatment."""
    few_values = column.distinct_count == 2 or could_number_groups(column, [column])
    return few_values and not column.has_fractions


def _are_constant_within(columns: list[Column], group: Column) -> bool:
    """Whether each column is constant within the groups, as the sex of a subject is."""
    groups = group.codes
    first_rows = np.unique(groups, return_index=True)[1][groups]
    return all((column.codes == column.codes[first_rows]).all() for column in columns)


def _row_names(kinds: Kinds) -> Column | None:
    """The column that names the rows when each is a group, or None if they are to be numbered."""
    found = (
        _of_kind(kinds, ColumnKind.LABELS)
        or _of_kind(kinds, ColumnKind.INDEX)
        or _of_kind(kinds, ColumnKind.TIMES)
    )
    found = [column for column in found if not column.repeats] or found
    if len(found) > 1:
        raise AbcgError(f"each of {names_of(found)} could name the rows. Give --group COLUMN.")
    if found:
        return found[0]
    numbers = _of_kind(kinds, ColumnKind.NUMBERS)
    if numbers and not is_numbered([column.key for column in numbers]):
        first = numbers[0]
        if first.is_whole and not first.repeats:
            raise AbcgError(
                f"{first} could name the rows. If so, give --group {first.flag}. "
                "If not, name all the columns of data with --columns."
            )
    return None


def _advice_for_long(
    kinds: Kinds,
    possible_groups: list[Column],
    group: Column | None = None,
    value: Column | None = None,
) -> list[str]:
    """Lines that give the flags of a long table, with every column that could serve in each."""

    def could_be_group(column: Column) -> bool:
        like_labels = column.is_whole or not column.is_numeric
        return column in possible_groups or (column.repeats and like_labels)

    usable = _of_kind(
        kinds, ColumnKind.LABELS, ColumnKind.NUMBERS, ColumnKind.TIMES, ColumnKind.INDEX
    )
    groups = [group] if group else (list(filter(could_be_group, usable)) or usable)
    measured = _of_kind(kinds, ColumnKind.NUMBERS, ColumnKind.TIMES)
    values = [column for column in measured if column.is_numeric and [column] != groups]

    flags = []
    lists = []
    for role, found in {"group": groups, "value": [value] if value else values}.items():
        if len(found) == 1:
            flags.append(f"--{role} {found[0].flag}")
        else:
            flags.append(f"--{role} COLUMN")
            lists.append(f"  The {role}s could be in: {names_of(found) or 'no column'}")
    return [f"For a long table, give {' '.join(flags)}.", *lists]
