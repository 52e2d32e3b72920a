"""What a column may be, going by its name and its cells."""

import itertools
import re
from collections import Counter

import numpy as np

from abcg.io.tables.cells import is_date
from abcg.io.tables.columns import Column
from abcg.io.tables.options import ReadOptions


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
    name, sample, first = column.name, column.filled[:200], column is columns[0]
    # R and pandas leave the corner of the header blank, above their index.
    corner = first and any(other.name for other in columns)
    if not sample:
        return "labels" if name.lower() == "group" else "empty"
    dates = sum(1 for cell in sample if is_date(cell) or (corner and _COMPACT_DATE.fullmatch(cell)))
    if 2 * dates > len(sample) or _TIME.fullmatch(name) or (corner and name == "t"):
        return "times"
    if (corner and not name) or _INDEX.fullmatch(name):
        return "labels" if column.repeats and not column.numeric else "index"
    if corner and column.whole and (np.diff(column.values) > 0).all():
        names = [other.name for other in columns]
        if is_numbered(names[1:]) and not is_numbered(names) and name != "X":
            return "labels"
    if _counts_rows(column):
        likely = first and options.layout != "wide" and (_ROW.fullmatch(name) or len(sample) >= 8)
        if name.lower() == "id" or (likely and any(other.has_fractions for other in columns)):
            return "index"
    if GROUP.fullmatch(name) and (column.words or column.whole):
        return "labels"
    if column.numeric:
        return "numbers"
    sparse = 2 * len(column.filled) <= len(column.cells) and column.words == column.filled
    return "remarks" if _REMARK.fullmatch(name) or (sparse and not first) else "labels"


def _counts_rows(column: Column) -> bool:
    return any(
        all(cell == str(n) for n, cell in enumerate(column.cells, start)) for start in (0, 1)
    )


def only_annotates(column: Column, values: list[Column], totalled: bool) -> bool:
    """Whether a column of text, beside several of numbers, is plainly no name of a group."""
    if GROUP.fullmatch(column.name) or column.repeats:
        return False
    constant = column.distinct == 1 < len(column.filled)
    if constant or totalled or all(map(_CALENDAR.fullmatch, column.filled)):
        return True
    numbered = is_numbered(column.filled) or bool(_ROW.fullmatch(column.name))
    occasions = all(_CALENDAR.fullmatch(other.name) for other in values)
    return numbered and not occasions and not is_numbered([other.name for other in values])


def is_numbered(names: list[str]) -> bool:
    """Whether names differ in their digits alone, as r1, r2 and r3 do."""
    return len({re.sub(r"\d+", "0", name) for name in names}) == 1 < len(set(names))


def numbers_groups(column: Column, values: list[Column]) -> bool:
    """Whether whole numbers repeat as the numbers of groups do, and as counts seldom would."""
    cells, distinct = column.cells, column.distinct
    if not (column.whole and column.repeats and len(column.filled) == len(cells)):
        return False
    codes = set(cells) in ({"0", "1"}, {str(n + 1) for n in range(distinct)})
    often = 2 * distinct <= len(cells)
    if any(other.has_fractions or VALUE.fullmatch(other.name) for other in values):
        return (codes or often) and not VALUE.fullmatch(column.name)
    richer = sum(other.distinct >= max(8, 3 * distinct) for other in values)
    if codes and richer and 2 * richer >= len(values) - 1:
        return True
    # A short column of counts is often in order by chance, so more is asked of all but the first.
    counts = sorted(Counter(cells).values())
    even = (
        len(cells) >= 6 and counts[0] == counts[-1] and column.values[0] == column.values.min() > 0
    )
    if not (often and counts[-2] > 1 and (column is values[0] or even or len(cells) >= 12)):
        return False
    in_runs = len(list(itertools.groupby(cells))) == distinct
    varied = len(values) == 1 or any(other.distinct > distinct for other in values)
    return varied and (in_runs or (len(cells) >= 6 and cells[distinct:] == cells[:-distinct]))


def runs_like_time(column: Column, group: Column | None = None) -> bool:
    """Whether it is sorted within each group, or mostly counts up, as months do over new year."""
    names = np.array(group.cells if group else [""] * len(column.cells))
    order = np.argsort(names, kind="stable")
    steps = np.diff(column.values[order])[names[order][1:] == names[order][:-1]]
    return not ((steps > 0).any() and (steps < 0).any()) or (steps == 1).mean() >= 0.5
