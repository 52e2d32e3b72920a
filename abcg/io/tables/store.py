"""All the cells of a table in one array, and tests of them that are quick for millions.

Whether a cell is a number, a date or a word does not depend on which digits it has. So a test is
made once for each *shape*: the cell with every digit written as 1, but for a zero that opens a run
of digits. Both 3.25 and 7.90 have the shape 1.11, and a million numbers have a few dozen shapes.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from abcg.io.tables.cells import NUMBER, TO_PYTHON, is_missing, is_number
from abcg.io.tables.options import ReadOptions

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]
ShapeTest = Callable[[str], Any]

TEXT = pa.large_string()
BATCH = 100_000  # cells that are worked on at once, which bounds the memory for copies


class CellStore:
    """The text of each cell, trimmed. `typed` marks the numbers that the file holds as numbers."""

    def __init__(self, batches: Sequence[pa.Array], typed: Mask, options: ReadOptions) -> None:
        self.shapes, self.shape_of = _shapes(batches)
        self.text = pa.concat_arrays(batches)
        self.typed = typed
        self.decimal = options.decimal
        self._by_shape: dict[ShapeTest, tuple[NDArray[Any], Mask]] = {}
        self._numbers: dict[str, Array] = {}
        self.markers = {marker.strip().lower() for marker in options.missing}
        self.missing = self.by_shape(is_missing)[self.shape_of]
        if self.markers:
            marked = pc.is_in(pc.utf8_lower(self.text), pa.array(self.markers, TEXT))
            self.missing |= marked.to_numpy(zero_copy_only=False)

    def by_shape(
        self, test: ShapeTest, among: Indices | None = None, dtype: type = bool
    ) -> NDArray[Any]:
        """What a function says of each shape. It is remembered, so pass no new lambda.

        With `among`, only those shapes are sure to be judged. That spares a column of free text,
        whose every cell has its own shape, the tests that only other columns need.
        """
        count = len(self.shapes)
        if test not in self._by_shape:
            self._by_shape[test] = np.zeros(count, dtype), np.zeros(count, bool)
        results, judged = self._by_shape[test]
        new = np.flatnonzero(~judged) if among is None else among[~judged[among]]
        if new.size:
            results[new] = np.fromiter(map(test, self.shapes[new]), dtype, new.size)
            judged[new] = True
        return results

    def texts(self, index: Indices) -> list[str]:
        """The text of the cells at these places."""
        return as_list(self.text.take(index))

    def numbers(self, mark: str) -> Array:
        """Each cell's value under a decimal "point" or "comma", or NaN where it has none."""
        if mark not in self._numbers:
            values = self._convert(mark)
            if mark == "comma" and self.typed.any():
                values[self.typed] = self.numbers("point")[self.typed]
            self._numbers[mark] = values
        return self._numbers[mark]

    def _convert(self, mark: str) -> Array:
        """Rewrite the numbers with this mark as Python would write them, for Arrow to convert."""
        numbers = np.flatnonzero(self.by_shape(is_number))
        shape_fits = self.by_shape(NUMBER[mark].fullmatch, numbers)
        characters = set("".join(self.shapes[shape_fits]))
        replacements = {old: new for old, new in TO_PYTHON[mark].items() if old in characters}
        for digit in characters:
            if digit.isdecimal() and not digit.isascii():
                replacements[digit] = str(int(digit))
        fits = shape_fits[self.shape_of] & ~self.missing
        values = np.full(len(fits), np.nan)
        for start in range(0, len(fits), BATCH):
            batch = slice(start, start + BATCH)
            text = self.text[batch].filter(fits[batch])
            for old, new in replacements.items():
                text = pc.replace_substring(text, old, new)
            values[batch][fits[batch]] = text.cast(pa.float64()).to_numpy()
        return values


def as_list(text: pa.Array) -> list[str]:
    """An Arrow array of text as a list."""
    return text.to_numpy(zero_copy_only=False).tolist()  # several times as fast as to_pylist


def _shapes(batches: Sequence[pa.Array]) -> tuple[NDArray[np.object_], Indices]:
    """The distinct shapes, and which of them each cell has."""
    each = [_shape_of_each(batch).dictionary_encode() for batch in batches]
    coded = pa.chunked_array(each).unify_dictionaries()
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in coded.chunks])
    return coded.chunks[-1].dictionary.to_numpy(zero_copy_only=False), codes


def _shape_of_each(text: pa.Array) -> pa.Array:
    """The shape of each cell, made from Arrow's buffers of all bytes and of cells' starts."""
    _, offsets, data = text.buffers()
    starts = np.frombuffer(offsets, np.int64, text.offset + len(text) + 1)
    characters = np.frombuffer(data, np.uint8, starts[-1])
    is_digit = (characters >= ord("0")) & (characters <= ord("9"))
    follows_digit = np.append(False, is_digit)
    follows_digit[starts] = False
    opening_zero = (characters == ord("0")) & ~follows_digit[:-1]
    shapes = np.where(is_digit & ~opening_zero, np.uint8(ord("1")), characters)
    buffers = [None, offsets, pa.py_buffer(shapes)]
    return pa.Array.from_buffers(TEXT, len(text), buffers, offset=text.offset)
