"""From columns to one array of observations for each group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import counted, first_few
from abcg.io.tables.cells import quoted, tidy
from abcg.io.tables.columns import Column, by_name, find, first_true, warn_of_two_spellings
from abcg.io.tables.kinds import REPLICATE_NAME
from abcg.io.tables.layout import ColumnRoles, choose_layout
from abcg.io.tables.log import ReadLog
from abcg.io.tables.numbers import numbers_in
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Array, Indices
from abcg.io.tables.times import Timeline

_NO_CELL = -1  # the place of a time that has no row


class Members(NamedTuple):
    """The rows or the cells of each group, one group after another."""

    names: list[str]
    places: Indices
    sizes: Indices

    def spans(self) -> Iterator[tuple[str, int, int]]:
        """Each group's name, and where its places start and end."""
        ends = np.cumsum(self.sizes)
        return zip(self.names, (ends - self.sizes).tolist(), ends.tolist(), strict=True)

    def group_numbers(self) -> Indices:
        """The number of the group that each place belongs to."""
        return np.repeat(np.arange(len(self.names)), self.sizes)


def as_groups(
    columns: list[Column],
    options: ReadOptions,
    delimiter: str | None,
    log: ReadLog,
    totalled: bool,
) -> dict[str, Array]:
    """Make an array of observations for each group.

    `totalled` says that closing rows summed up the columns, which speaks for a wide table.
    """
    roles = choose_layout(columns, options, totalled, log)
    numbers = numbers_in(roles.values, options, delimiter, log)
    width, height = numbers.shape
    if roles.layout == "wide":
        log.shape = "a wide table"
        names = list(by_name(roles.values))
        cells = Members(names, np.arange(numbers.size), np.full(width, height))
    else:
        group = roles.group
        rows = _rows_by_group(group, numbers)
        if group and group not in [find(name, columns, "text") for name in options.text]:
            warn_of_two_spellings(group)
        if roles.layout == "rows":
            log.shape = f"a table with a group in each row, named by {group or 'its number'}"
            _refuse_repeated_names(rows, roles.values[0].lines)
        else:
            log.shape = f"a long table, with groups in {group} and values in {roles.values[0]}"
        places = (rows.places[:, None] + height * np.arange(width)).ravel()
        cells = Members(rows.names, places, width * rows.sizes)
    values = numbers.ravel()[cells.places]
    if options.gaps != "drop" and roles.time and roles.layout != "rows":
        series = cells._replace(places=cells.places % height)
        skipped = _skipped_times(series, roles.time)
        if options.gaps == "error":
            _refuse_skipped_times(series, skipped, roles.time)
        elif skipped.any():
            log.contents.append(f"kept as missing: {counted(skipped.sum(), 'skipped time')}")
            values, cells = _with_skipped_times(values, cells, skipped)
    return _observations(values, cells, roles, options, log)


def _observations(
    values: Array, cells: Members, roles: ColumnRoles, options: ReadOptions, log: ReadLog
) -> dict[str, Array]:
    """Each group's values without the missing ones, or with NaN in them if gaps are kept.

    The cells are numbered column by column.
    """
    has_missing = np.isnan(values).any()
    groups = {}
    absent = 0
    for name, start, end in cells.spans():
        observed = values[start:end]
        if not has_missing or not np.isnan(observed).any():
            groups[name] = observed
            continue
        present = np.flatnonzero(~np.isnan(observed))
        before = first_true(np.diff(present) > 1)
        if options.gaps == "error" and before is not None:
            gap = int(cells.places[start + present[before] + 1])
            column, row = divmod(gap, roles.values[0].size)
            raise _gap_error(f"{roles.values[column].locate(row)} is empty or missing", name)
        if present.size:
            kept = slice(present[-1] + 1) if options.gaps == "keep" else present
            groups[name] = observed[kept]
            absent += int(np.count_nonzero(cells.places[start:end] != _NO_CELL)) - present.size
        else:
            log.aside.append(f"group {quoted(name)} (empty)")
    if not groups:
        raise AbcgError("all of its values are missing. Name the right columns, or fill them in.")
    log.contents.append(_describe_sizes(groups))
    if absent:
        log.contents.append(f"left out: {counted(absent, 'empty or missing cell')}")
    return groups


def _rows_by_group(labels: Column | None, numbers: Array) -> Members:
    """The rows under each label, in the file's order. With no labels, each row is a group."""
    height = numbers.shape[1]
    if labels is None:
        names = [str(row + 1) for row in range(height)]
        return Members(names, np.arange(height), np.ones(height, int))
    numbering = {"": -1}  # Groups are numbered as they appear, and a row with no label has none.
    group_of_text = [numbering.setdefault(tidy(text), len(numbering) - 1) for text in labels.labels]
    group = np.array(group_of_text)[labels.codes]
    has_value = ~np.isnan(numbers).all(axis=0)
    if (row := first_true((group < 0) & has_value)) is not None:
        raise AbcgError(
            f"{labels.locate(row)} is empty, so its value has no group. "
            "Name the group on every row, or give --group or --layout wide."
        )
    named = np.flatnonzero(group >= 0)
    order = np.argsort(group[named], kind="stable")
    return Members(list(numbering)[1:], named[order], np.bincount(group[named]))


def _refuse_repeated_names(rows: Members, lines: Indices) -> None:
    for name, start, end in rows.spans():
        if end - start > 1:
            first, second = lines[rows.places[start : start + 2]]
            raise AbcgError(
                f"lines {first} and {second} are both named {quoted(name)}, but "
                "--layout rows gives a group one row. Rename one, or give --group or --where."
            )


def _skipped_times(rows: Members, time: Column) -> Indices:
    """How many times are absent between each of the groups' rows and the next.

    That shows in a series whose steps are otherwise even, and beside one that has every time.
    """
    if not rows.names:
        return np.zeros(0, int)
    timeline = None if REPLICATE_NAME.fullmatch(time.name) else Timeline(time)
    groups = rows.group_numbers()
    longest = rows.places[groups == rows.sizes.argmax()]
    codes = time.codes
    has_every_time_once = len(longest) == len(np.unique(codes[longest])) == len(time.labels)
    if has_every_time_once:
        positions = np.arange(len(longest))
        if timeline:
            positions[1:] += np.cumsum(timeline.skipped(longest, [len(longest)]))
        steps = np.diff(positions[np.argsort(codes[longest])][codes[rows.places]])
        within_group = np.diff(groups) == 0
        out_of_order = np.isin(groups[1:], groups[1:][within_group & (steps <= 0)])
        return np.where(within_group & ~out_of_order, steps - 1, 0)
    if timeline:
        return timeline.skipped(rows.places, rows.sizes.tolist())
    return np.zeros(len(rows.places) - 1, int)


def _refuse_skipped_times(rows: Members, skipped: Indices, time: Column) -> None:
    if (before := first_true(skipped > 0)) is not None:
        last, following = rows.places[before : before + 2].tolist()
        where = (
            f"after line {time.lines[last]}, {time} skips from {quoted(time.cell(last))} to "
            f"{quoted(time.cell(following))}"
        )
        error = _gap_error(where, rows.names[rows.group_numbers()[before]])
        raise AbcgError(f"{error} If the model knows these times, give --ignore {time.flag}.")


def _with_skipped_times(values: Array, cells: Members, skipped: Indices) -> tuple[Array, Members]:
    """The groups' values and cells, with a missing one for each time that is skipped."""
    after = np.repeat(np.arange(1, len(values)), skipped)
    sizes = cells.sizes + np.bincount(cells.group_numbers()[after], minlength=len(cells.names))
    places = np.insert(cells.places, after, _NO_CELL)
    return np.insert(values, after, np.nan), Members(cells.names, places, sizes)


def _gap_error(where: str, name: str) -> AbcgError:
    return AbcgError(
        f"{where}, which leaves a gap inside {quoted(name)}. Closing it would shift a series in "
        "time. Fill it in or, if order does not matter to the model, give --gaps drop. "
        "With --gaps keep, it stays in its place as a missing value."
    )


def _describe_sizes(groups: dict[str, Array]) -> str:
    sizes = [values.size for values in groups.values()]
    span = counted(max(sizes), "observation")
    names = map(quoted, groups)
    if min(sizes) < max(sizes):
        span = f"{min(sizes):,} to {span}"
        names = map("{} ({:,})".format, names, sizes)
    return f"{counted(len(groups), 'group')} of {span}: {first_few(names, 8)}"
