"""From columns to one array of observations for each group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.cells import Account, counted, listed, quoted, tidy
from abcg.io.tables.columns import Array, Column, by_name, find, warn_of_two_spellings
from abcg.io.tables.layout import choose_layout
from abcg.io.tables.numbers import decimal_mark, parse
from abcg.io.tables.options import ReadOptions


@dataclass(frozen=True)
class _Series:
    """One group's values, with NaN where one is missing, and where each of them stands."""

    values: Array
    place: Callable[[int], str]


def as_groups(
    columns: list[Column], options: ReadOptions, delimiter: str | None, totalled: bool
) -> tuple[dict[str, Array], Account]:
    layout = choose_layout(columns, options, totalled)
    decimal = options.decimal or decimal_mark(layout.values, delimiter)
    numbers = np.array([parse(column, options, decimal) for column in layout.values])
    if layout.name == "wide":
        shape, named = "a wide table", zip(layout.values, numbers, strict=True)
        by_name(layout.values)
        series = {column.key: _Series(values, column.at) for column, values in named}
    else:
        rows = _rows_by_group(layout.group, numbers)
        if layout.group and layout.group not in [find(n, columns, "text") for n in options.text]:
            warn_of_two_spellings(layout.group)
        series = {
            name: _Series(numbers[:, own].T.ravel(), partial(_place, layout.values, own))
            for name, own in rows.items()
        }
        if layout.name == "rows":
            shape = f"a table with a group in each row, named by {layout.group or 'its number'}"
            _refuse_repeated_names(rows, layout.values[0].lines)
        else:
            shape = f"a long table, with groups in {layout.group} and values in {layout.values[0]}"
            if options.gaps == "error" and layout.time:
                _refuse_skipped_times(rows, layout.time)
    if options.gaps == "error":
        _refuse_gaps(series)

    kept = {name: one.values[~np.isnan(one.values)] for name, one in series.items()}
    groups = {name: values for name, values in kept.items() if values.size}
    if not groups:
        raise AbcgError("all of its values are missing. Name the right columns, or fill them in.")
    contents = [_sizes(groups)]
    if absent := sum(series[name].values.size - values.size for name, values in groups.items()):
        contents.append(f"left out: {counted(absent, 'empty or missing cell')}")
    empty = [f"group {quoted(name)} (empty)" for name in kept if name not in groups]
    return groups, Account(shape, decimal, contents, layout.aside + empty)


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


def _place(columns: list[Column], rows: Sequence[int], index: int) -> str:
    return columns[index % len(columns)].at(rows[index // len(columns)])


def _refuse_repeated_names(rows: dict[str, list[int]], lines: list[int]) -> None:
    for name, own in rows.items():
        if len(own) > 1:
            raise AbcgError(
                f"lines {lines[own[0]]} and {lines[own[1]]} are both named {quoted(name)}, but "
                "--layout rows gives a group one row. Rename one, or give --group or --where."
            )


def _refuse_gaps(series: dict[str, _Series]) -> None:
    for name, one in series.items():
        present = np.flatnonzero(~np.isnan(one.values))
        before = present[:-1][np.diff(present) > 1]
        if before.size:
            raise _gap(f"{one.place(before[0] + 1)} is empty or missing", name)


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
    return f"{counted(len(groups), 'group')} of {span}: {listed(names)}"
