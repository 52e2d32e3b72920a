"""A column of cells, what they show about it, and how an option picks a column."""

import itertools
import re
import shlex
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.wording import first_few
from abcg.io.tables.cells import (
    is_infinite,
    is_integer,
    is_nearly_number,
    is_number,
    needs_decimal_comma,
    quoted,
    tidy,
    value_of,
)
from abcg.io.tables.store import Array, CellStore, Indices, Mask, ShapeTest, as_list

_is_signed_integer = re.compile(r"[-+−]?\d+").fullmatch
_is_padded = re.compile(r"0\d+").fullmatch  # as 007
_is_too_long = re.compile(r"[-+−]?\d{16,}").fullmatch  # for a float, as a barcode
_has_one_spelling = re.compile("0|[1-9][0-9]*").fullmatch
_is_numbered_label = re.compile(r"[^#]*\d").match  # 12b, but not #DIV/0!


@dataclass(eq=False)
class Column:
    """A column of a table. Its masks and arrays have an entry for each row."""

    name: str  # empty where the header gives none
    position: int  # from 1
    store: CellStore
    index: Indices  # of each row's cell in the store
    lines: Indices  # of the file

    @property
    def size(self) -> int:
        """The number of rows, filled or not."""
        return len(self.index)

    def take(self, rows: Indices | slice) -> "Column":
        """The same column with only these rows."""
        return replace(self, index=self.index[rows], lines=self.lines[rows])

    def cell(self, row: int) -> str:
        """The text of the cell in a row, counted from 0."""
        return self.store.text[int(self.index[row])].as_py()

    def test_shapes(self, test: ShapeTest, dtype: type = bool) -> NDArray[Any]:
        """Apply to each cell a test that does not depend on its digits. `store` says why."""
        return self.store.by_shape(test, self._distinct_shapes, dtype)[self._shapes]

    def test_texts(self, test: Callable[[str], Any]) -> Mask:
        """Apply any test to each cell. It runs on each distinct text, so is slower than shapes."""
        return np.fromiter(map(test, self.labels), bool, len(self.labels))[self.codes]

    @cached_property
    def _shapes(self) -> Indices:
        return self.store.shape_of[self.index]

    @cached_property
    def _distinct_shapes(self) -> Indices:
        return np.unique(self._shapes)

    @cached_property
    def _coded(self) -> pa.DictionaryArray:
        return self.store.text.take(self.index).dictionary_encode()

    @property
    def codes(self) -> Indices:
        """Which of the `labels` each row holds."""
        return self._coded.indices.to_numpy()

    @cached_property
    def labels(self) -> list[str]:
        """The distinct cells, in the order in which they first appear."""
        return as_list(self._coded.dictionary)

    @cached_property
    def _label_is_filled(self) -> Mask:
        filled = np.zeros(len(self._coded.dictionary), bool)
        filled[self.codes[self.filled]] = True
        return filled

    @cached_property
    def filled_labels(self) -> list[str]:
        """The distinct cells that are not missing."""
        return list(itertools.compress(self.labels, self._label_is_filled))

    @cached_property
    def filled(self) -> Mask:
        """The cells that are neither empty nor marked as missing."""
        return ~self.store.missing[self.index]

    @cached_property
    def words(self) -> Mask:
        """The filled cells that are no numbers."""
        return self.filled & ~self.test_shapes(is_number)

    @cached_property
    def written_numbers(self) -> Mask:
        """The numbers that the file holds as text, whose decimal mark is therefore in doubt."""
        return self.filled & ~self.words & ~self.store.typed[self.index]

    @cached_property
    def filled_count(self) -> int:
        """The number of filled cells."""
        return int(np.count_nonzero(self.filled))

    @cached_property
    def distinct_count(self) -> int:
        """The number of distinct cells that are not missing."""
        return int(np.count_nonzero(self._label_is_filled))

    @property
    def repeats(self) -> bool:
        """Whether it has several distinct cells and some recur, as the names of groups do."""
        return 1 < self.distinct_count < self.filled_count

    @property
    def only_words(self) -> bool:
        """Whether none of its cells is a number."""
        return np.count_nonzero(self.words) == self.filled_count

    @cached_property
    def is_whole(self) -> bool:
        """Whether it has cells, and each is a whole number with no sign."""
        return self.filled_count > 0 and bool(self.test_shapes(is_integer)[self.filled].all())

    @cached_property
    def is_numeric(self) -> bool:
        """Whether at least half of it is meant as numbers, if only like "<0.1"."""
        others = int(np.count_nonzero(self.words & ~self.test_shapes(is_nearly_number)))
        return self.filled_count > 0 and 2 * others <= self.filled_count

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether a frame takes it as numbers.

        Labels such as 007 and 12b are text. A stray word among numbers is a mistake, and does not
        make them text.
        """
        if not self.filled_count:
            return "none" not in map(str.lower, self.labels)
        words = self.words & ~self.test_shapes(is_infinite)
        if not words.any():
            integers = self.test_shapes(_is_signed_integer)[self.filled].all()
            too_long = integers and self.test_shapes(_is_too_long)[self.filled].any()
            padded = self.is_whole and self.test_shapes(_is_padded)[self.filled].any()
            return not (too_long or padded)
        if not self.is_numeric or self.only_words:
            return False
        stray = words & (self.test_shapes(is_nearly_number) | ~self.test_shapes(_is_numbered_label))
        return bool(stray.any()) or self.has_fractions

    @cached_property
    def likely_mark(self) -> str:
        """The decimal mark that it shows by itself. It serves until the whole table's is known."""
        shows_comma = (self.written_numbers & self.test_shapes(needs_decimal_comma)).any()
        return self.store.decimal or ("comma" if shows_comma else "point")

    @property
    def values(self) -> Array:
        """Its numbers by the likely mark, with NaN for all that is no finite number."""
        values = self.store.numbers(self.likely_mark)[self.index]
        values[np.isinf(values)] = np.nan
        return values

    @cached_property
    def has_fractions(self) -> bool:
        """Whether any of its numbers lies between two whole ones."""
        values = self.values
        return bool((np.floor(values) < values).any())

    @property
    def key(self) -> str:
        """Its name or, if it has none, its position."""
        return self.name or str(self.position)

    @property
    def flag(self) -> str:
        """What the user calls it on a command line."""
        return shlex.quote(str(self.position) if self.key.startswith("-") else self.key)

    def __str__(self) -> str:
        return f"column {quoted(self.name) if self.name else self.position}"

    def locate(self, row: int) -> str:
        """Where a cell is, in words for a message: "line 3, column 'mass'"."""
        return f"line {self.lines[row]}, {self}"

    def describe_cell(self, row: int) -> str:
        """Where a cell is and what it holds, in words for a message."""
        return f"{self.locate(row)} holds {quoted(self.cell(row))}"


def first_true(mask: Mask) -> int | None:
    """The place of the first true entry, or None if there is none."""
    return int(mask.argmax()) if mask.any() else None


def names_of(columns: Iterable[Column]) -> str:
    """The names of some columns, listed for a message."""
    return first_few((quoted(column.key) for column in columns), most=60)


def find(name: str, columns: list[Column], option: str) -> Column:
    """The one column that an `option` names: exactly, or in another case, or by its position."""
    name = tidy(name)
    for matches in (
        [column for column in columns if column.name == name],
        [column for column in columns if column.name.casefold() == name.casefold()],
        [column for column in columns if str(column.position) == name],
    ):
        if len(matches) == 1:
            return matches[0]
    raise AbcgError(
        f"--{option} {quoted(name)} does not pick one column out of {names_of(columns)}. "
        "Give its name, or its number from 1."
    )


def by_name(columns: list[Column]) -> dict[str, Column]:
    """The columns by their keys. Two of one name are an error."""
    found: dict[str, Column] = {}
    for column in columns:
        if found.setdefault(column.key, column) is not column:
            raise AbcgError(
                f"columns {found[column.key].position} and {column.position} are both named "
                f"{quoted(column.key)}. Rename one, or give --ignore {column.position}."
            )
    return found


def warn_of_two_spellings(column: Column) -> None:
    """Warn of labels that differ only in case, or in how they write one number.

    They may be meant to differ, as the genotypes Aa and aa are, so they stay apart.
    """
    if column.test_shapes(_has_one_spelling).all():
        return
    first_spellings: dict[object, str] = {}
    for name in dict.fromkeys(map(tidy, column.filled_labels)):
        first = first_spellings.setdefault(value_of(name.casefold()), name)
        if first != name:
            message = (
                f"{column} holds both {quoted(first)} and {quoted(name)}, which are kept apart. "
                f"If they are one, spell it one way; if not, give --text {column.flag}."
            )
            warnings.warn(message, AbcgWarning, stacklevel=2)


def refuse_two_encodings(column: Column, code_pages: Iterable[str]) -> None:
    """Stop at a label that is another one's UTF-8, read in one of these code pages."""
    accented = column.test_shapes(_is_beyond_ascii)
    if not accented.any():
        return
    labels = column.take(np.flatnonzero(accented & column.words)).labels
    names = dict.fromkeys(map(tidy, labels))
    spellings = (text for name in names for text in (name, unicodedata.normalize("NFD", name)))
    for spelling, code_page in itertools.product(spellings, code_pages):
        name = tidy(spelling)
        garbled = tidy(spelling.encode().decode(code_page, "replace"))
        if garbled != name and garbled in names:
            raise AbcgError(
                f"{column} holds both {quoted(name)} and {quoted(garbled)}, which are one name in "
                "two encodings. Spell it one way, or save each file as UTF-8 before you join them."
            )


def _is_beyond_ascii(text: str) -> bool:
    return not text.isascii()
