"""Which line of a table holds the names of its columns.

The data start at the first row that has numbers, and no words, in the columns of numbers. The
header is the nearest row above that which has words in those columns. If there is none, the first
row of data may itself be a header of numbers, such as years.
"""

import itertools

import numpy as np

from abcg.errors import AbcgError
from abcg.io.tables.cells import is_date, is_integer, is_number, quoted
from abcg.io.tables.columns import first_true
from abcg.io.tables.grid import Grid

SAMPLED_ROWS = 500  # from the first number on, which show which columns hold numbers


def has_row_names(body: Grid, width: int) -> bool:
    """Whether the first column could name the rows, as from R's `write.table`."""
    first = body.column(0)
    return bool(
        (body.lengths >= width).all()
        and (first.test_shapes(is_integer) | ~first.test_shapes(is_number)).all()
        and len(first.labels) == first.size
    )


class HeaderSearch:
    """The search for the header among the first rows of a table that holds numbers."""

    def __init__(self, grid: Grid, delimiter: str | None) -> None:
        self.delimiter = delimiter
        self.top = grid.take(slice(int(grid.numbers.any(axis=1).argmax()) + SAMPLED_ROWS))
        numbers = self.top.numbers
        self.words = ~numbers & ~self.top.missing

        # The columns in which the rows with numbers have no more words than numbers.
        balance = numbers.sum(axis=0) - self.words[numbers.any(axis=1)].sum(axis=0)
        self.numeric_columns = numbers.any(axis=0) & (balance >= 0)
        if not self.numeric_columns.any():
            self.numeric_columns = numbers.any(axis=0)
        self.has_number = (numbers & self.numeric_columns).any(axis=1)
        self.has_word_for_number = (self.words & self.numeric_columns).any(axis=1)

        # SLiM prints its seed and its first tick, each alone below a line that starts with "//".
        is_announced = np.append(False, self.top.test_shapes(_starts_with_slashes)[:-1, 0])
        is_preamble = is_announced & (self.top.widths == 1) & (numbers.sum(axis=1).max() > 1)
        start = first_true(self.has_number & ~self.has_word_for_number & ~is_preamble)
        # If every row of numbers also has a word among them, the first row is tried as the header.
        self.rows_above = 1 if start is None else start
        self.start = self.rows_above if self.rows_above < self.top.size else 0
        self.body = self.top.take(slice(self.start, None))
        widths = self.body.widths
        self.width = int(widths[np.bincount(widths)[widths].argmax()])  # the commonest

    def line(self) -> int:
        """The line of the header, or 0 if there is none."""
        fitting = [
            row for row in range(min(self.rows_above, SAMPLED_ROWS)) if self._could_be_header(row)
        ]
        # A row of words is a likelier header than one like "site,2023,2024" or "1.5,oops,2".
        fitting = [row for row in fitting if not self.has_number[row]] or fitting[:1]
        if not fitting:
            return self._numeric_header()
        *others, last = fitting
        line = int(self.top.lines[last])
        rival_just_above = others and self.top.lines[others[-1]] == line - 1
        if rival_just_above and not self._is_title(last - 1, last):
            names = [self.top.row(row)[self.top.widths[row] - 1] for row in (last - 1, last)]
            raise AbcgError(
                f"lines {line - 1} and {line} could each be the header, with {quoted(names[0])} or "
                f"{quoted(names[1])} as the last name. Give --header {line - 1} or --header {line}."
            )
        return line

    def _is_title(self, row: int, header: int) -> bool:
        """Whether a row is too short to be the header, or is a phrase that a delimiter has cut."""
        written = self.top.written
        if self.delimiter == " " or written[row].sum() < max(2, written[header].sum()):
            return True
        is_phrase = " " in self.top.row(row)[0] and " " not in "".join(self.top.row(header))
        return self.width <= 2 and is_phrase

    def _numbers_in_row(self, row: int) -> list[str]:
        return self.top.store.texts(
            self.top.index[row, self.top.numbers[row] & self.numeric_columns]
        )

    def _could_be_header(self, row: int) -> bool:
        """Whether a row above the data could be the header."""
        cells = self.top.row(row)
        # With labels that recur below, or a date, it is a row of data with a bad or absent value.
        if row > 0 and self._labels_recur(cells):
            return False
        if is_date(cells[0]) and not self.numeric_columns[0]:
            return False
        if len(cells) == self.width - 1 and has_row_names(self.body, self.width):
            return True
        if not all(map(is_integer, self._numbers_in_row(row))):
            return False
        above_index = not cells[0] and np.flatnonzero(self.numeric_columns).tolist() == [0]
        wide_enough = self.top.widths[row] >= min(self.width, 2)
        return bool((above_index or self.has_word_for_number[row]) and wide_enough)

    def _labels_recur(self, cells: list[str]) -> bool:
        """Whether a row has labels, and each of them is found again in its column below."""
        places = [
            place for place, cell in enumerate(cells) if cell and not self.numeric_columns[place]
        ]
        return bool(places) and all(
            cells[place] in self.body.column(place).labels for place in places
        )

    def _numeric_header(self) -> int:
        """The header's line where no row of words fits: 0, unless it has numbers such as years."""
        line = int(self.body.lines[0])
        rest = self.body.take(slice(1, None))
        numbers = self._numbers_in_row(self.start)
        could_be_names = all(map(is_integer, numbers)) and len(set(numbers)) == len(numbers) > 1
        if not rest.size or not could_be_names:
            return 0
        corner = self.body.row(0)[0]
        if not corner and has_row_names(rest, 1):
            return line  # above the index of R or pandas
        corner_is_name = self.words[self.start, 0] and not is_date(corner)
        if corner_is_name and rest.column(0).test_shapes(is_date).all():
            return line
        counts_up = all(int(b) == int(a) + 1 for a, b in itertools.pairwise(numbers))
        fractions = (
            rest.test_shapes(_has_decimal_mark) & rest.numbers & self.numeric_columns
        ).any()
        if counts_up or fractions:
            raise AbcgError(
                f"line {line} ({', '.join(numbers[:3])}) could be the names of the groups, "
                f"or data. Give --header {line} for names, or --header 0 for data."
            )
        return 0


def _starts_with_slashes(cell: str) -> bool:
    return cell.startswith("//")


def _has_decimal_mark(cell: str) -> bool:
    return "." in cell or "," in cell
