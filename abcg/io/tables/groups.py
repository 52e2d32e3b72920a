"""From columns to one array of observations for each group."""

from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import counted, first_few
from abcg.io.tables.cells import ReadLog, quoted, tidy
from abcg.io.tables.columns import Array, Column, by_name, find, warn_of_two_spellings
from abcg.io.tables.layout import ColumnRoles, choose_layout
from abcg.io.tables.numbers import numbers_in
from abcg.io.tables.options import ReadOptions

JUDGED = 5000  # rows at each end of a very large table, which show its layout


def as_groups(
    columns: list[Column],
    options: ReadOptions,
    delimiter: str | None,
    log: ReadLog,
    totalled: bool,
) -> dict[str, Array]:
    layout = _layout(columns, options, totalled, log)
    numbers = numbers_in(layout.values, options, delimiter, log)
    # Each group is its cells, by their flat index in `numbers`.
    cells = np.arange(numbers.size).reshape(numbers.shape)
    if layout.name == "wide":
        log.shape = "a wide table"
        members = dict(zip(by_name(layout.values), cells, strict=True))
    else:
        group, rows = layout.group, _rows_by_group(layout.group, numbers)
        if group and group not in [find(name, columns, "text") for name in options.text]:
            warn_of_two_spellings(group)
        members = {name: cells[:, own].ravel() for name, own in rows.items()}
        if layout.name == "rows":
            log.shape = f"a table with a group in each row, named by {group or 'its number'}"
            _refuse_repeated_names(rows, layout.values[0].lines)
        else:
            log.shape = f"a long table, with groups in {group} and values in {layout.values[0]}"
            if options.gaps == "error" and layout.time:
                _refuse_skipped_times(rows, layout.time)

    groups, absent = {}, 0
    for name, own in members.items():
        if not np.isnan(values := numbers.flat[own]).any():
            groups[name] = values
            continue
        present = np.flatnonzero(~np.isnan(values))
        if options.gaps == "error" and (before := present[:-1][np.diff(present) > 1]).size:
            column, row = divmod(own[before[0] + 1], numbers.shape[1])
            raise _gap(f"{layout.values[column].at(row)} is empty or missing", name)
        if present.size:
            groups[name], absent = numbers.flat[own[present]], absent + own.size - present.size
        else:
            log.aside.append(f"group {quoted(name)} (empty)")
    if not groups:
        raise AbcgError("all of its values are missing. Name the right columns, or fill them in.")
    log.contents.append(_sizes(groups))
    if absent:
        log.contents.append(f"left out: {counted(absent, 'empty or missing cell')}")
    return groups


def _layout(
    columns: list[Column], options: ReadOptions, totalled: bool, log: ReadLog
) -> ColumnRoles:
    if type(columns[0]) is Column:
        return choose_layout(columns, options, totalled, log)
    size = len(columns[0].lines)
    ends = [*range(min(size, JUDGED)), *range(max(JUDGED, size - JUDGED), size)]
    whole: dict[Column | None, Any] = {own.some(ends): own for own in columns}
    found = choose_layout([*filter(None, whole)], options, totalled, log)
    values = [whole[own] for own in found.values]
    return ColumnRoles(found.name, values, whole.get(found.group), whole.get(found.time))


def _rows_by_group(labels: Column | None, numbers: Array) -> dict[str, list[int]]:
    if labels is None:
        return {str(index + 1): [index] for index in range(numbers.shape[1])}
    names = {cell: tidy(cell) for cell in set(labels.cells)}
    rows: dict[str, list[int]] = {}
    for index, cell in enumerate(labels.cells):
        if names[cell]:
            rows.setdefault(names[cell], []).append(index)
        elif not np.isnan(numbers[:, index]).all():
            raise AbcgError(
                f"{labels.at(index)} is empty, so its value has no group. "
                "Name the group on every row, or give --group or --layout wide."
            )
    return rows


def _refuse_repeated_names(rows: dict[str, list[int]], lines: list[int]) -> None:
    for name, own in rows.items():
        if len(own) > 1:
            raise AbcgError(
                f"lines {lines[own[0]]} and {lines[own[1]]} are both named {quoted(name)}, but "
                "--layout rows gives a group one row. Rename one, or give --group or --where."
            )


def _refuse_skipped_times(rows: dict[str, list[int]], time: Column) -> None:
    """In a long table a gap may be an absent row. It shows beside a series that has every time."""
    times = [time.cells[row] for row in max(rows.values(), key=len, default=[])]
    position = {cell: n for n, cell in enumerate(times)}
    if len(position) < len(times) or not position.keys() >= set(time.cells):
        return
    for name, own in rows.items():
        steps = np.diff([position[time.cells[row]] for row in own])
        if steps.size and steps.min() > 0 and steps.max() > 1:
            row = own[np.argmax(steps > 1)]
            skipped = times[position[time.cells[row]] + 1]
            raise _gap(f"after line {time.lines[row]} there is no row for {quoted(skipped)}", name)


def _gap(where: str, name: str) -> AbcgError:
    return AbcgError(
        f"{where}, which leaves a gap inside {quoted(name)}. Closing it would shift a series in "
        "time. Fill it in or, if order does not matter to the model, give --gaps drop."
    )


def _sizes(groups: dict[str, Array]) -> str:
    sizes = [values.size for values in groups.values()]
    equal = min(sizes) == max(sizes)
    span = ("" if equal else f"{min(sizes):,} to ") + counted(max(sizes), "observation")
    names = (quoted(name) + ("" if equal else f" ({v.size:,})") for name, v in groups.items())
    return f"{counted(len(groups), 'group')} of {span}: {first_few(names, 8)}"
