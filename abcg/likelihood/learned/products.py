"""Products of small matrices in single precision, for the compiled passes of a network.

A BLAS first copies both matrices into a layout of its own. That pays for large ones, but at a
network's sizes it takes two fifths of the time. These products read the matrices where they lie.
Each works out a small *tile* of the result at a time, whose sums stay in the processor's registers
(Goto and van de Geijn, 2008). They use one thread, so their bits do not depend on the cores.

Numba's cache misses an edit to this file: delete this folder's ``__pycache__`` after one.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from abcg.graph.node import Array
from abcg.likelihood.learned.elementary import Single, stage

# A tile of this size fills twelve of the sixteen vector registers that most processors have.
TILE_ROWS = 6
TILE_COLUMNS = 16
CACHE_LINE = 64  # bytes


def _tile_of(columns: int) -> Any:
    """Return a function ``tile(a, b, c, row, column)`` that fills one tile of c = a @ b.

    Numba has no vector type, so this is written in the instructions of LLVM, which suit any
    processor. In NumPy's terms, with rows beyond the last taken for the last, it is:

        for k in range(len(b)):
            for r in range(TILE_ROWS):
                sums[r] += a[row + r, k] * b[k, column : column + columns]
    """
    vector = ir.VectorType(ir.FloatType(), columns)
    first_lane = ir.IntType(32)(0)
    all_from_the_first_lane = ir.VectorType(ir.IntType(32), columns)(None)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, b, c = range(3)
        kinds = signature.args
        arrays = [context.make_array(kinds[i])(context, builder, arguments[i]) for i in (a, b, c)]
        first_row, column = arguments[3:]

        def address(matrix: int, *index: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kinds[matrix], arrays[matrix], index)

        def vector_address(matrix: int, row: Any) -> Any:
            return builder.bitcast(address(matrix, row, column), vector.as_pointer())

        last_row = builder.sub(builder.extract_value(arrays[a].shape, 0), first_row.type(1))
        rows = [builder.add(first_row, first_row.type(offset)) for offset in range(TILE_ROWS)]
        rows = [builder.select(builder.icmp_signed("<", r, last_row), r, last_row) for r in rows]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
        with cgutils.for_range(builder, builder.extract_value(arrays[b].shape, 0)) as k:
            from_b = builder.load(vector_address(b, k.index), align=4)
            for row, total in zip(rows, sums, strict=True):
                number = builder.load(address(a, row, k.index))
                from_a = builder.insert_element(vector(None), number, first_lane)
                from_a = builder.shuffle_vector(from_a, from_a, all_from_the_first_lane)
                product = builder.fmul(from_a, from_b, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for row, total in zip(rows, sums, strict=True):
            builder.store(builder.load(total), vector_address(c, row), align=4)

    def tile(typing_context: Any, a: Any, b: Any, c: Any, row: Any, column: Any) -> Any:
        is_single = all(matrix.dtype == types.float32 for matrix in (a, b, c))
        if not (is_single and b.layout == c.layout == "C"):
            return None  # Numba then refuses the call
        return types.void(a, b, c, types.intp, types.intp), generate

    return intrinsic(tile)


_wide_tile = _tile_of(TILE_COLUMNS)
_narrow_tile = _tile_of(1)


@stage
def multiply(a: Array, b: Array, c: Array) -> None:
    """Put a @ b in ``c``. Both ``b`` and ``c`` are in C order, and no shape is checked."""
    columns = b.shape[1]
    if columns < TILE_COLUMNS:
        for column in range(columns):
            for row in range(0, len(a), TILE_ROWS):
                _narrow_tile(a, b, c, row, column)
        return
    for column in range(0, columns, TILE_COLUMNS):
        for row in range(0, len(a), TILE_ROWS):
            # The last tile overlaps the one before, so that it stays within the matrices.
            _wide_tile(a, b, c, row, min(column, columns - TILE_COLUMNS))


@stage
def multiply_by_transpose(a: Array, b: Array, c: Array) -> None:
    """Put a @ b.T in ``c``."""
    transposed = np.empty((b.shape[1], len(b)), np.float32)
    for row in range(len(transposed)):
        for column in range(len(b)):
            transposed[row, column] = b[column, row]
    multiply(a, transposed, c)


def aligned_empty(*shape: int) -> Array:
    """Return an array that starts on a line of the cache, where products are a third quicker."""
    size = math.prod(shape)
    padded = np.empty(size + CACHE_LINE, Single)
    start = -padded.ctypes.data % CACHE_LINE // padded.itemsize
    return padded[start : start + size].reshape(shape)


def aligned(array: Array) -> Array:
    """Return such a copy of an array, in single precision."""
    copy = aligned_empty(*array.shape)
    copy[...] = array
    return copy
