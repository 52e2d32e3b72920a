"""Tables as people save them, read into one array per group.

    bytes -> text -> rows of cells -> named columns -> layout -> numbers
       encodings    grid           header          layout     numbers

Each stage settles what the file shows. Where two readings are plausible it stops, and names the
cell and the option that decides.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abcg.errors import AbcgError
from abcg.io.files import StrPath
from abcg.io.tables.cells import listed, quoted, tidy
from abcg.io.tables.grid import read_grid
from abcg.io.tables.header import Column, name_columns
from abcg.io.tables.layout import Layout, choose_layout
from abcg.io.tables.numbers import decimal_mark, parse
from abcg.io.tables.options import ReadOptions

__all__ = ["ReadOptions", "Reading", "read", "read_table"]

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Reading:
    """The observations of each group, in the file's order, and how the file was read."""

    groups: dict[str, Array]
    notes: list[str]


@dataclass(frozen=True)
class _Series:
    """One group's cells: `rows` index `column`, and `values` has NaN where one is missing."""

    column: Column
    rows: NDArray[np.intp]
    values: Array


def read_table(path: StrPath, **options: Any) -> dict[str, Array]:
    """Read a wide or long table, as text or .xlsx, into one array of observations per group.

    The options are the table flags of `abcg fit`: `layout`, `group`, `value`, `columns`, `ignore`,
    `header`, `delimiter`, `decimal`, `encoding`, `sheet`, `missing` and `gaps`. Missing values at
    either end of a group are dropped. One inside a group is an error unless `gaps="drop"`.
    """
    return read(path, **options).groups


def read(path: StrPath, **options: Any) -> Reading:
    """As `read_table`, with an account of how the file was read."""
    checked = ReadOptions.of(**options)
    try:
        return _read(Path(path), checked)
    except AbcgError as error:
        raise AbcgError(f"{path}: {error}") from None


def _read(path: Path, options: ReadOptions) -> Reading:
    grid = read_grid(path, options)
    columns, header, aside = name_columns(grid, options)
    layout = choose_layout(columns, options, has_header=header > 0)
    decimal = options.decimal or decimal_mark(layout.values, grid.delimiter)
    series = _long(layout, layout.group, decimal) if layout.group else _wide(layout, decimal)
    if options.gaps == "error":
        _refuse_gaps(series)
        _refuse_skipped_times(series, layout.time if layout.group else None)

    kept = {name: one.values[~np.isnan(one.values)] for name, one in series.items()}
    groups = {name: values for name, values in kept.items() if values.size}
    if not groups:
        raise AbcgError("all of its values are missing. Name the right columns, or fill them in.")
    aside += layout.aside + [f"group {quoted(name)} (empty)" for name in kept if name not in groups]

    shape = "a wide table"
    if layout.group:
        shape = f"a long table, with groups in {layout.group} and values in {layout.values[0]}"
    form = [grid.description, *([f"decimal {decimal}s"] if grid.delimiter else [])]
    form.append(f"header on line {header}" if header else "no header")
    notes = [f"Read {path} as {shape}", f"  {', '.join(form)}", f"  {_sizes(groups)}"]
    if absent := sum(series[name].values.size - values.size for name, values in groups.items()):
        notes.append(f"  left out: {absent:,} empty or missing cell{'s' * (absent > 1)}")
    if aside:
        notes.append(f"  set aside: {listed(aside)}")
    return Reading(groups, notes)


def _wide(layout: Layout, decimal: str) -> dict[str, _Series]:
    series: dict[str, _Series] = {}
    for column in layout.values:
        if column.key in series:
            raise AbcgError(
                f"columns {series[column.key].column.position} and {column.position} are both "
                f"named {quoted(column.key)}. Rename one, or give --ignore {column.position}."
            )
        series[column.key] = _Series(column, np.arange(len(column.cells)), parse(column, decimal))
    return series


def _long(layout: Layout, labels: Column, decimal: str) -> dict[str, _Series]:
    (column,) = layout.values
    values = parse(column, decimal)
    names = {cell: tidy(cell) for cell in set(labels.cells)}
    rows: dict[str, list[int]] = {}
    for index, cell in enumerate(labels.cells):
        if names[cell]:
            rows.setdefault(names[cell], []).append(index)
        elif not np.isnan(values[index]):
            raise AbcgError(
                f"{labels.at(index)} is empty, so its value has no group. "
                "Name the group on every row, or give --group or --layout wide."
            )
    return {name: _Series(column, np.array(own), values[own]) for name, own in rows.items()}


def _refuse_gaps(series: dict[str, _Series]) -> None:
    for name, one in series.items():
        present = np.flatnonzero(~np.isnan(one.values))
        before = present[:-1][np.diff(present) > 1]
        if before.size:
            raise _gap(f"{one.column.at(one.rows[before[0] + 1])} is empty or missing", name)


def _refuse_skipped_times(series: dict[str, _Series], time: Column | None) -> None:
    """In a long table a gap may be an absent row. It shows beside a series that has every time."""
    if time is None:
        return
    longest = max(series.values(), key=lambda one: one.rows.size)
    times = [time.cells[row] for row in longest.rows]
    position = {cell: n for n, cell in enumerate(times)}
    if len(position) < len(times) or not position.keys() >= set(time.cells):
        return
    for name, one in series.items():
        steps = np.diff([position[time.cells[row]] for row in one.rows])
        if steps.size and steps.min() > 0 and steps.max() > 1:
            row = one.rows[np.argmax(steps > 1)]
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
    span = f"{sizes[0]:,}" if equal else f"{min(sizes):,} to {max(sizes):,}"
    names = (quoted(name) + ("" if equal else f" ({v.size:,})") for name, v in groups.items())
    return (
        f"{len(groups):,} group{'s' * (len(groups) > 1)} of {span} "
        f"observation{'s' * (max(sizes) > 1)}: {listed(names)}"
    )
