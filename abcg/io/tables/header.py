"""From rows to named columns: where the title ends, and which line holds the names."""

import itertools
import re
from collections import Counter

from abcg.errors import AbcgError
from abcg.io.tables.cells import MISSING, ReadLog, Row, is_date, is_integer, is_number, quoted, tidy
from abcg.io.tables.columns import Column
from abcg.io.tables.grid import Grid
from abcg.io.tables.options import ReadOptions

_SAMPLE = 500


def name_columns(grid: Grid, options: ReadOptions, log: ReadLog) -> list[Column]:
    missing = MISSING | {marker.strip().lower() for marker in options.missing}
    rows = _without_margin(grid.rows)
    has_numbers = any(any(map(is_number, row.cells)) for row in rows)
    if not has_numbers and not (options.layout == "frame" and rows and _width(rows[-1]) > 1):
        raise AbcgError(
            "it holds no numbers. Give a table with one column per group, or with columns of "
            "group and value; if it is one, give --delimiter. Number categories in their order."
        )
    line = grid.header if options.header is None else options.header
    if line is None and has_numbers:
        line = _Top(rows, missing, grid.delimiter).header()
    elif line is None:
        line = max(rows, key=_width).line
    header = next((row for row in rows if row.line == line), None)
    if line and header is None:
        raise AbcgError(f"line {line} is empty, so it cannot be the header. Correct --header.")

    # Below a header, only --header can vouch that a line of words is no part of the data.
    body = [row for row in rows if row.line > line]
    if has_numbers and (options.header or not header):
        body = list(itertools.dropwhile(lambda row: _is_words(row, missing), body))
    if not body:
        raise AbcgError(f"it has no data below line {line}. Correct --header.")
    first = body[0].line
    aside = log.aside
    aside += [f"line {r.line} (above the data)" for r in rows if r.line < first and r.line != line]
    while _is_footnote(body[-1]) and _width(body[0]) > 1 and body[1:]:
        aside.append(f"line {body.pop().line} (below the data)")
    if empty := [a.line + 1 for a, b in itertools.pairwise(body) if b.line > a.line + 1]:
        aside.append(f"empty rows inside the data, from line {empty[0]}")

    if comments := _comments(body, missing):
        body = [row for row in body if row.line not in comments]
        aside += [f"line {n} (a comment)" for n in sorted(comments)]
        log.suspect = True

    log.form.append(f"header on line {line}" if line else "no header")
    names = _names(header, body, grid)
    lines = [row.line for row in body]
    cells = itertools.zip_longest(*(row.cells for row in body), fillvalue="")
    columns = [
        Column(name or "", position, list(column or [""] * len(lines)), lines, missing)
        for position, (name, column) in enumerate(itertools.zip_longest(names, cells), 1)
    ]
    return [column for column in columns if column.name or any(column.cells)]


def _without_margin(rows: list[Row]) -> list[Row]:
    """A table in a spreadsheet need not start in column A."""
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _width(row: Row) -> int:
    return next(i for i in range(len(row.cells), 0, -1) if row.cells[i - 1])


def _is_footnote(row: Row) -> bool:
    """A phrase or a rule, alone on its line."""
    return _width(row) == 1 and bool(re.search(r"[^\W\d]{2}:? +[^\W\d]|^\W{3,}$", row.cells[0]))


def _comments(body: list[Row], missing: frozenset[str]) -> set[int]:
    """The lines that start with #, unless that is how a label or a spreadsheet's error starts."""
    others = {row.cells[0] for row in body if not row.cells[0].startswith("#")}
    labels = any(not (is_number(c) or is_date(c) or c.lower() in missing) for c in others)
    return {
        row.line
        for row in body
        if others and re.match(r"#(?!N/A$|[A-Z/0]+[!?]$)", row.cells[0], re.IGNORECASE)
        if not labels or row.cells[0].lstrip("# ") in others or _is_words(row, missing)
    }


def _is_words(row: Row, missing: frozenset[str]) -> bool:
    return not any(is_number(cell) or (cell and cell.lower() in missing) for cell in row.cells)


def _has_row_names(body: list[Row], width: int) -> bool:
    """R's `write.table` puts a name before each row, and none above those in the header."""
    first = [row.cells[0] for row in body]
    return (
        all(len(row.cells) >= width for row in body)
        and len(set(first)) == len(first)
        and all(is_integer(cell) or not is_number(cell) for cell in first)
    )


def _names(header: Row | None, body: list[Row], grid: Grid) -> list[str]:
    widest = max(body, key=_width)
    width = _width(widest)
    if grid.holes and (short := next((row for row in body if len(row.cells) < width), None)):
        raise AbcgError(
            f"line {short.line} has {len(short.cells)} cells and line {widest.line} has {width}, "
            "and spaces do not show which are absent. If it is the last ones, give --delimiter "
            "space. Otherwise write NA in empty cells, and quote names that hold a space."
        )
    if header is None:
        return []
    names = [tidy(cell) for cell in header.cells[: _width(header)]]
    # NONMEM and NumPy write # before a header. In "# of eggs" it is a word.
    names[0] = re.sub(r"^#(?=\w)|^# (?=[A-Z]+$)", "", names[0])
    if len(names) == width - 1 and len(header.cells) < len(widest.cells):
        names = ["", *names] if _has_row_names(body, width) else names
    if width > max(len(names), len(header.cells)) or (
        grid.holes and len(names) > len(widest.cells)
    ):
        raise AbcgError(
            f"the header on line {header.line} has {len(names)} cells, but line {widest.line} has "
            f"{width}. Quote any cell that holds the delimiter, or give --header or --delimiter."
        )
    return names


class _Top:
    """The first rows of a file, among which the header is sought."""

    def __init__(self, rows: list[Row], missing: frozenset[str], delimiter: str | None) -> None:
        self.rows, self.missing, self.delimiter = rows[:_SAMPLE], missing, delimiter
        balance: Counter[int] = Counter()
        found = set()
        for row in self.rows:
            numbers = {i for i, cell in enumerate(row.cells) if is_number(cell)}
            if numbers:
                found |= numbers
                balance.update(numbers)
                balance.subtract(i for i, cell in enumerate(row.cells) if self._is_word(cell))
        self.numeric = {i for i in found if balance[i] >= 0} or found
        start = next((n for n, row in enumerate(self.rows) if self._is_data(row)), 1)
        self.above, self.body = self.rows[:start], self.rows[start:] or self.rows
        self.width = Counter(map(_width, self.body)).most_common(1)[0][0]

    def header(self) -> int:
        fitting = [row for row in self.above if self._fits(row)]
        # A row of words is a likelier header than one like "site,2023,2024" or "1.5,oops,2".
        fitting = [row for row in fitting if not self._numbers(row)] or fitting[:1]
        if not fitting:
            return self._numeric_header()
        *others, last = fitting
        if others and others[-1].line == last.line - 1 and not self._is_title(others[-1], last):
            raise AbcgError(
                f"lines {last.line - 1} and {last.line} could each be the header, with "
                f"{quoted(others[-1].cells[_width(others[-1]) - 1])} or "
                f"{quoted(last.cells[_width(last) - 1])} as the last name. "
                f"Give --header {last.line - 1} or --header {last.line}."
            )
        return last.line

    def _is_title(self, row: Row, header: Row) -> bool:
        """Whether a row is too short to be the header, or is a phrase that a delimiter has cut."""
        if self.delimiter == " " or sum(map(bool, row.cells)) < max(
            2, sum(map(bool, header.cells))
        ):
            return True
        return self.width <= 2 and " " in row.cells[0] and " " not in "".join(header.cells)

    def _is_word(self, cell: str) -> bool:
        return not is_number(cell) and cell.lower() not in self.missing

    def _numbers(self, row: Row) -> list[str]:
        return [cell for i, cell in enumerate(row.cells) if i in self.numeric and is_number(cell)]

    def _has_word_for_number(self, row: Row) -> bool:
        return any(self._is_word(cell) for i, cell in enumerate(row.cells) if i in self.numeric)

    def _is_data(self, row: Row) -> bool:
        return bool(self._numbers(row)) and not self._has_word_for_number(row)

    def _fits(self, row: Row) -> bool:
        # Names of groups that recur below, or a date: a row of data with a bad or absent value.
        recur = [
            any(below.cells[i : i + 1] == [cell] for below in self.body)
            for i, cell in enumerate(row.cells)
            if cell and i not in self.numeric
        ]
        if recur and all(recur) and row is not self.above[0]:
            return False
        if is_date(row.cells[0]) and 0 not in self.numeric:
            return False
        if len(row.cells) == self.width - 1 and _has_row_names(self.body, self.width):
            return True
        if self._numbers(row) and not all(map(is_integer, self._numbers(row))):
            return False
        above_index = self.numeric == {0} and not row.cells[0]
        return (above_index or self._has_word_for_number(row)) and _width(row) >= min(self.width, 2)

    def _numeric_header(self) -> int:
        """No row of words fits. The first row of numbers is then data, or names such as years."""
        first, rest = self.body[0], self.body[1:]
        numbers = self._numbers(first)
        whole = all(map(is_integer, numbers)) and len(set(numbers)) == len(numbers)
        if not rest or not whole or len(numbers) < 2:
            return 0
        corner, below = first.cells[0], [row.cells[0] for row in rest]
        if not corner and _has_row_names(rest, 1):
            return first.line  # above the index of R or pandas
        if self._is_word(corner) and not is_date(corner) and all(map(is_date, below)):
            return first.line
        counts_up = all(int(b) == int(a) + 1 for a, b in itertools.pairwise(numbers))
        fractions = any("." in cell or "," in cell for row in rest for cell in self._numbers(row))
        if counts_up or fractions:
            raise AbcgError(
                f"line {first.line} ({', '.join(numbers[:3])}) could be the names of the groups, "
                f"or data. Give --header {first.line} for names, or --header 0 for data."
            )
        return 0
