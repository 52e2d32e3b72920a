"""What a column may be, going by its name and its cells."""

import re
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from abcg.io.tables.cells import is_date
from abcg.io.tables.columns import Column
from abcg.io.tables.options import ReadOptions


class ColumnKind(StrEnum):
    """What a column seems to hold. The user sees the value when the column is set aside."""

    NUMBERS = "numbers"
    LABELS = "labels"
    TIMES = "times"  # dates, or anything named like a time or a replicate
    INDEX = "index"  # numbers or names of the rows
    REMARKS = "remarks"
    EMPTY = "empty"
    # The rest are given by `layout`, and never by `kind_of`.
    SELECTED = "selected"  # held to one value by the option `where`
    IGNORED = "ignored"
    SUMMARY = "a summary"  # of other columns, such as their total


@dataclass(frozen=True)
class PatternEvidence:
    """How much of a pattern a column must show, since a few counts often show one by chance."""

    sampled_dates: int = 200  # cells that show whether numbers such as 20240131 are dates
    index_rows: int = 8  # so many rows in equal steps suggest an index, whatever its name
    leading_index_rows: int = 4  # enough for whole numbers that stand first, beside fractions
    step_ratio: float = 1.000001  # steps are equal if the largest is below this times the least
    balanced_rows: int = 6  # so many rows show groups of equal size, or groups that take turns
    sorted_rows: int = 12  # so many show groups of any sizes, in any column
    measured_values: int = 8  # a measurement has at least so many distinct values,
    values_per_group: int = 3  # and at least so many for each group


_EVIDENCE = PatternEvidence()


def _named(words: str) -> re.Pattern[str]:
    """A pattern for any of some words, perhaps with a unit: "Time (h)", "Time in days"."""
    unit = r"m?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|yrs?|years?"
    return re.compile(rf"({words})( ?[(\[].*[)\]]|[ _.,/]+(in )?({unit})\.?)?", re.IGNORECASE)


# Names that settle what a column is where its cells do not.
_TIME_NAME = _named(
    "date|datum|datetime|time|timestamp|seconds|minutes|(hour|day|week|month|year)s?|m?jd"
)
REPLICATE_NAME = _named("obs|observation|rep|replicate")
_INDEX_NAME = _named(r"index|row|rownames?|#|unnamed: \d+|\.\.\.1")
GROUP_NAME = _named(
    "(group|series|variable|subject|patient|site|school|source|station|town|batch)([ _.]?id)?|id"
)
VALUE_NAME = _named("values?|measurement")
_REMARK_NAME = _named("(remark|note|comment)s?")
_ROW_NAME = _named(r"sample|statistic|id|x|n[or]?\.?")  # R's read.csv calls an index X.
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_CALENDAR = re.compile(
    "(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?"
    "|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?",
    re.IGNORECASE,
)


def kind_of(column: Column, columns: list[Column], options: ReadOptions) -> ColumnKind:
    """The kind of one of a table's `columns`. The first rule that fits decides."""
    name = column.name
    is_first = column is columns[0]
    # The corner is the header's first cell. R and pandas leave it blank, above their index.
    in_corner = is_first and any(other.name for other in columns)
    if not column.filled_count:
        return ColumnKind.LABELS if name.lower() == "group" else ColumnKind.EMPTY
    named_as_time = _TIME_NAME.fullmatch(name) or (in_corner and name == "t")
    if named_as_time or REPLICATE_NAME.fullmatch(name) or _holds_dates(column, in_corner):
        return ColumnKind.TIMES
    if (in_corner and not name) or _INDEX_NAME.fullmatch(name):
        repeats_words = not column.is_numeric and column.repeats
        return ColumnKind.LABELS if repeats_words else ColumnKind.INDEX
    if in_corner and _identifies_rows(column, columns):
        return ColumnKind.LABELS
    if _is_row_counter(column, columns, options):
        return ColumnKind.INDEX
    if GROUP_NAME.fullmatch(name) and (column.words.any() or column.is_whole):
        return ColumnKind.LABELS
    if column.is_numeric:
        return ColumnKind.NUMBERS
    sparse = 2 * column.filled_count <= column.size and column.only_words
    if _REMARK_NAME.fullmatch(name) or (sparse and not is_first):
        return ColumnKind.REMARKS
    return ColumnKind.LABELS


def _holds_dates(column: Column, in_corner: bool) -> bool:
    """Whether most of a column is dates. Below the corner, they may be written as 20240131."""
    if 2 * np.count_nonzero(column.filled & column.test_shapes(is_date)) > column.filled_count:
        return True
    if not in_corner:
        return False
    sample = column.take(np.flatnonzero(column.filled)[: _EVIDENCE.sampled_dates])
    return bool(sample.test_texts(_COMPACT_DATE.fullmatch).mean() > 0.5)


def _identifies_rows(first: Column, columns: list[Column]) -> bool:
    """Whether rising whole numbers stand before a numbered series, as in "mouse, r1, r2, r3"."""
    if not (first.is_whole and (np.diff(first.values) > 0).all()):
        return False
    names = [column.name for column in columns]
    return is_numbered(names[1:]) and not is_numbered(names) and first.name != "X"


def _is_row_counter(column: Column, columns: list[Column], options: ReadOptions) -> bool:
    """Whether a column counts up from 0 or 1, and its name or place shows that it is no data."""
    if not column.is_whole or column.cell(0) not in ("0", "1"):
        return False
    if not (np.diff(column.values) == 1).all():
        return False
    if column.name.lower() == "id":
        return True
    if column is not columns[0] or options.layout == "wide":
        return False
    likely = _ROW_NAME.fullmatch(column.name) or column.size >= _EVIDENCE.index_rows
    return bool(likely) and any(other.has_fractions for other in columns)


def rises_like_an_index(column: Column, values: list[Column]) -> bool:
    """Whether one of the columns of `values` rises in equal steps, for too long to be chance."""
    leads = column is values[0] and column.is_whole and any(other.has_fractions for other in values)
    if column.size < (_EVIDENCE.leading_index_rows if leads else _EVIDENCE.index_rows):
        return False
    steps = np.diff(column.values)
    return bool(0 < steps.max() < _EVIDENCE.step_ratio * steps.min())


def only_annotates(column: Column, values: list[Column], totalled: bool) -> bool:
    """Whether a column of text, beside several of numbers, is plainly no name of a group."""
    if GROUP_NAME.fullmatch(column.name) or column.repeats:
        return False
    constant = column.distinct_count == 1 < column.filled_count
    if constant or totalled or all(map(_CALENDAR.fullmatch, column.filled_labels)):
        return True
    numbered = is_numbered(column.filled_labels) or bool(_ROW_NAME.fullmatch(column.name))
    # Beside columns such as Jan and Feb, or r1 and r2, it is the rows that may be the groups.
    occasions = all(_CALENDAR.fullmatch(other.name) for other in values)
    return numbered and not occasions and not is_numbered([other.name for other in values])


def is_numbered(names: list[str]) -> bool:
    """Whether names differ in their digits alone, as r1, r2 and r3 do."""
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1 < len(set(names))


def could_number_groups(column: Column, values: list[Column]) -> bool:
    """Whether whole numbers repeat as the numbers of groups do, and as counts seldom would.

    `values` are all the columns of numbers, this one among them.
    """
    if not (column.is_whole and column.filled_count == column.size and column.repeats):
        return False
    group_count = column.distinct_count
    from_one = {str(number + 1) for number in range(group_count)}
    consecutive = set(column.labels) in ({"0", "1"}, from_one)
    repeats_often = 2 * group_count <= column.size
    if any(other.has_fractions or VALUE_NAME.fullmatch(other.name) for other in values):
        return (consecutive or repeats_often) and not VALUE_NAME.fullmatch(column.name)

    # Every column holds whole numbers, so this one must stand out by its few values or its order.
    if consecutive:
        many = max(_EVIDENCE.measured_values, _EVIDENCE.values_per_group * group_count)
        richer = sum(other.distinct_count >= many for other in values)
        if richer and 2 * richer >= len(values) - 1:
            return True
    if not (repeats_often and _is_ordered_like_groups(column, is_first=column is values[0])):
        return False
    return len(values) == 1 or any(other.distinct_count > group_count for other in values)


def _is_ordered_like_groups(column: Column, is_first: bool) -> bool:
    """Whether numbers come in runs (1 1 2 2 3 3) or take turns (1 2 3 1 2 3)."""
    codes = column.codes
    group_count = column.distinct_count
    group_sizes = np.sort(np.bincount(codes))
    numbers = column.values
    long_enough = column.size >= _EVIDENCE.balanced_rows
    opens_with_least = numbers[0] == numbers.min() > 0
    balanced = long_enough and group_sizes[0] == group_sizes[-1] and opens_with_least
    # A short column of counts is often in order by chance, so more is asked of all but the first.
    convincing = is_first or balanced or column.size >= _EVIDENCE.sorted_rows
    two_groups_repeat = group_sizes[-2] > 1
    if not (convincing and two_groups_repeat):
        return False
    in_runs = np.count_nonzero(np.diff(codes)) == group_count - 1
    in_turns = long_enough and np.array_equal(codes[group_count:], codes[:-group_count])
    return bool(in_runs or in_turns)


def runs_like_time(column: Column, group: Column | None = None) -> bool:
    """Whether it is sorted within each group, or mostly counts up, as months do over new year."""
    groups = group.codes if group else np.zeros(column.size, int)
    order = np.argsort(groups, kind="stable")
    steps = np.diff(column.values[order])[np.diff(groups[order]) == 0]
    return not ((steps > 0).any() and (steps < 0).any()) or (steps == 1).mean() >= 0.5
