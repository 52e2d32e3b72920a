"""What a column may be, going by its name and its cells."""

import re

import numpy as np

from abcg.io.tables.cells import is_date
from abcg.io.tables.columns import Column
from abcg.io.tables.options import ReadOptions

SAMPLED_CELLS = 200  # which show whether numbers such as 20240131 are dates


def _named(words: str) -> re.Pattern[str]:
    """One of some words, perhaps with a unit: "Time (h)", "time_h", "Time in days"."""
    unit = r"m?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|yrs?|years?"
    return re.compile(rf"({words})( ?[(\[].*[)\]]|[ _.,/]+(in )?({unit})\.?)?", re.IGNORECASE)


# Names that settle what a column is where its cells do not.
_TIME = _named(
    "date|datum|datetime|time|timestamp|seconds|minutes|(hour|day|week|month|year)s?|m?jd"
    "|obs|observation|rep|replicate"
)
_INDEX = _named(r"index|row|rownames?|#|unnamed: \d+|\.\.\.1")
GROUP = _named(
    "(group|series|variable|subject|patient|site|school|source|station|town|batch)([ _.]?id)?|id"
)
VALUE = _named("values?|measurement")
_REMARK = _named("(remark|note|comment)s?")
_ROW = _named(r"sample|statistic|id|x|n[or]?\.?")  # R's read.csv calls an index X.
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_CALENDAR = re.compile(
    "(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?"
    "|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?",
    re.IGNORECASE,
)


def kind_of(column: Column, columns: list[Column], options: ReadOptions) -> str:
    """One of "numbers", "labels", "times", "index", "remarks" and "empty"."""
    name, first = column.name, column is columns[0]
    # R and pandas leave the corner of the header blank, above their index.
    corner = first and any(other.name for other in columns)
    if not column.count:
        return "labels" if name.lower() == "group" else "empty"
    if _holds_dates(column, corner) or _TIME.fullmatch(name) or (corner and name == "t"):
        return "times"
    if (corner and not name) or _INDEX.fullmatch(name):
        return "labels" if not column.numeric and column.repeats else "index"
    if corner and column.whole and (np.diff(column.values) > 0).all():
        names = [other.name for other in columns]
        if is_numbered(names[1:]) and not is_numbered(names) and name != "X":
            return "labels"
    if _counts_rows(column):
        likely = first and options.layout != "wide" and (_ROW.fullmatch(name) or column.size >= 8)
        if name.lower() == "id" or (likely and any(other.has_fractions for other in columns)):
            return "index"
    if GROUP.fullmatch(name) and (column.words.any() or column.whole):
        return "labels"
    if column.numeric:
        return "numbers"
    sparse = 2 * column.count <= column.size and column.only_words
    return "remarks" if _REMARK.fullmatch(name) or (sparse and not first) else "labels"


def _holds_dates(column: Column, corner: bool) -> bool:
    """Whether most of it is dates. In the table's `corner`, they may be written as 20240131."""
    if 2 * np.count_nonzero(column.filled & column.shaped(is_date)) > column.count:
        return True
    if not corner:
        return False
    sample = column.take(np.flatnonzero(column.filled)[:SAMPLED_CELLS])
    return bool(sample.spelled(_COMPACT_DATE.fullmatch).mean() > 0.5)


def _counts_rows(column: Column) -> bool:
    if not column.whole or column.cell(0) not in ("0", "1"):
        return False
    return bool((np.diff(column.values) == 1).all())


def only_annotates(column: Column, values: list[Column], totalled: bool) -> bool:
    """Whether a column of text, beside several of numbers, is plainly no name of a group."""
    if GROUP.fullmatch(column.name) or column.repeats:
        return False
    constant = column.distinct == 1 < column.count
    if constant or totalled or all(map(_CALENDAR.fullmatch, column.filled_labels)):
        return True
    numbered = is_numbered(column.filled_labels) or bool(_ROW.fullmatch(column.name))
    occasions = all(_CALENDAR.fullmatch(other.name) for other in values)
    return numbered and not occasions and not is_numbered([other.name for other in values])


def is_numbered(names: list[str]) -> bool:
    """Whether names differ in their digits alone, as r1, r2 and r3 do."""
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1 < len(set(names))


def numbers_groups(column: Column, values: list[Column]) -> bool:
    """Whether whole numbers repeat as the numbers of groups do, and as counts seldom would."""
    if not (column.whole and column.count == column.size and column.repeats):
        return False
    codes, distinct, size = column.codes, column.distinct, column.size
    consecutive = set(column.labels) in ({"0", "1"}, {str(n + 1) for n in range(distinct)})
    often = 2 * distinct <= size
    if any(other.has_fractions or VALUE.fullmatch(other.name) for other in values):
        return (consecutive or often) and not VALUE.fullmatch(column.name)
    if consecutive:
        richer = sum(other.distinct >= max(8, 3 * distinct) for other in values)
        if richer and 2 * richer >= len(values) - 1:
            return True
    # A short column of counts is often in order by chance, so more is asked of all but the first.
    counts, numbers = np.sort(np.bincount(codes)), column.values
    even = size >= 6 and counts[0] == counts[-1] and numbers[0] == numbers.min() > 0
    telling = column is values[0] or even or size >= 12
    if not (often and counts[-2] > 1 and telling):
        return False
    in_runs = np.count_nonzero(np.diff(codes)) == distinct - 1
    in_turns = size >= 6 and np.array_equal(codes[distinct:], codes[:-distinct])
    if not (in_runs or in_turns):
        return False
    return len(values) == 1 or any(other.distinct > distinct for other in values)


def runs_like_time(column: Column, group: Column | None = None) -> bool:
    """Whether it is sorted within each group, or mostly counts up, as months do over new year."""
    groups = group.codes if group else np.zeros(column.size, int)
    order = np.argsort(groups, kind="stable")
    steps = np.diff(column.values[order])[np.diff(groups[order]) == 0]
    return not ((steps > 0).any() and (steps < 0).any()) or (steps == 1).mean() >= 0.5
