"""The recorded array, which turns NumPy's operations into the instructions of a tape.

It holds the register of each of its components, in an array that has its own shape, but for a
length of one in the place of the lines and of the places. Whatever it cannot record, it refuses.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.lines import users_line
from abcg.tracing.tape.program import Operation, Program
from abcg.tracing.tape.rules import COMPOSED

# The lengths that stand for the lines and the places while NumPy rearranges registers. They show
# where those two axes have gone.
MARKERS = (11, 13)
JOINING = (np.stack, np.concatenate)
REARRANGING = (np.unstack, np.moveaxis, np.swapaxes, np.expand_dims, np.roll, np.flip, np.copy)


class Tape:
    """The instructions of one call, which has so many lines and places."""

    def __init__(self, lines: int, places: int) -> None:
        self.size = (lines, places)
        self._instructions: list[tuple[int, ...]] = []
        self._constants = [np.zeros(0)]
        self._stored = 0

    def arguments(self, count: int) -> "Recorded":
        """An array (1, lines, places, count) of new arguments."""
        registers = [self.add(Operation.ARGUMENT) for _ in range(count)]
        return Recorded(self, np.array(registers, int).reshape(1, 1, 1, count), axis=1)

    def program(self, result: Any) -> Program:
        """The tape that gives a ``result`` (1, lines, places, outputs), which may be plain."""
        outputs = self.registers_of(result, dimensions=4, axis=1).ravel()
        return np.array(self._instructions), np.concatenate(self._constants), outputs.copy()

    def add(self, operation: Operation, *operands: int) -> int:
        """Add an instruction, and return its register."""
        self._instructions.append((operation, *operands, 0, 0, 0)[:4])
        return len(self._instructions) - 1

    def registers_of(self, value: Any, dimensions: int, axis: int) -> Array:
        """The registers of an operand, once it has so many ``dimensions``, with lines on ``axis``.

        The numbers of a plain array become constants.
        """
        if isinstance(value, Recorded):
            if dimensions - value.ndim + value.axis != axis:
                refuse("mixes the cases of a call with the components")
            return np.array(value.registers, copy=None, ndmin=dimensions)
        array = np.array(value, float, copy=None, ndmin=dimensions)
        lines, places = array.shape[axis : axis + 2]
        if lines not in (1, self.size[0]) or places not in (1, self.size[1]):
            refuse("mixes the cases of a call with the components")
        before = array.shape[:axis]
        after = array.shape[axis + 2 :]
        by_component = array.reshape(math.prod(before), lines * places, -1).swapaxes(1, 2)
        self._constants.append(by_component.flatten())
        strides = (places if lines > 1 else 0, int(places > 1))
        offsets = range(self._stored, self._stored + array.size, lines * places)
        self._stored += array.size
        registers = [self.add(Operation.CONSTANT, offset, *strides) for offset in offsets]
        return np.array(registers).reshape(*before, 1, 1, *after)


class Recorded(NDArrayOperatorsMixin):
    """An array whose numbers are registers of a ``tape``. The lines lie on ``axis``."""

    dtype = np.dtype(float)

    def __init__(self, tape: Tape, registers: Array, axis: int) -> None:
        self.tape = tape
        self.registers = registers
        self.axis = axis
        self.ndim = registers.ndim

    @property
    def shape(self) -> Size:
        """The shape of the array that it stands for."""
        return self._with(self.registers.shape, self.tape.size)

    @property
    def size(self) -> int:
        """The number of its elements."""
        return math.prod(self.shape)

    def reshape(self, *lengths: Any) -> "Recorded":
        """Reshape its components. The lines and the places must stay where they are."""
        shape = tuple(lengths[0]) if np.ndim(lengths[0]) else lengths
        if shape[self.axis : self.axis + 2] != self.tape.size:
            refuse("reshapes the cases of a call")
        return Recorded(self.tape, self.registers.reshape(self._with(shape, (1, 1))), self.axis)

    def copy(self) -> "Recorded":
        """Another array of the same numbers."""
        return Recorded(self.tape, self.registers.copy(), self.axis)

    def sum(self, axis: int, keepdims: bool = False) -> Any:
        """Add up along an axis of components."""
        total: Any = reduce(np.add, np.unstack(self, axis=axis))
        return np.expand_dims(total, axis) if keepdims else total

    def clip(self, min: Any = None, max: Any = None) -> Any:
        """Limit it, as NumPy does."""
        return COMPOSED["clip"](self, min, max)

    def __getitem__(self, index: Any) -> "Recorded":
        return self._unmarked(self._marked(self.registers)[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        part = self[index]
        marked = self._marked(self.registers).copy()
        marked[index] = self.tape.registers_of(value, part.ndim, part.axis)
        self.registers = self._unmarked(marked).registers

    def __iter__(self) -> Iterator["Recorded"]:
        return (self[index] for index in range(self.shape[0]))

    def __bool__(self) -> NoReturn:
        refuse("branches on the state")

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        refuse("makes plain numbers of the state; join components with np.stack")

    @override
    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **keywords: Any) -> Any:
        (out,) = keywords.pop("out", (None,))
        name = ufunc.__name__
        is_known = name in COMPOSED or name.upper() in Operation.__members__
        is_plain_call = method == "__call__" and not keywords
        if not (is_known and is_plain_call) or isinstance(out, np.ndarray):
            refuse(f"uses {name} on the state in a way that is not recorded")
        if name in COMPOSED:
            result = COMPOSED[name](*operands)
        else:
            result = self._elementwise(Operation[name.upper()], operands)
        if out is None:
            return result
        out[...] = result
        return out

    def __array_function__(
        self, function: Callable[..., Any], _: Any, args: Sequence[Any], keywords: dict[str, Any]
    ) -> Any:
        name = function.__name__
        if function is np.where:
            return self._elementwise(Operation.CHOOSE, args)
        if function in JOINING:
            _, parts = self._aligned(args[0])
            return self._unmarked(function([self._marked(p) for p in parts], *args[1:], **keywords))
        if function in REARRANGING:
            result = function(self._marked(self.registers), *args[1:], **keywords)
            is_several = isinstance(result, tuple)
            return tuple(map(self._unmarked, result)) if is_several else self._unmarked(result)
        if name not in COMPOSED:
            refuse(f"uses {name} on the state, which is not recorded")
        return COMPOSED[name](*args, **keywords)

    def _elementwise(self, operation: Operation, operands: Sequence[Any]) -> "Recorded":
        axis, aligned = self._aligned(operands)
        each = np.broadcast(*aligned)
        registers = [self.tape.add(operation, *operands) for operands in each]
        return Recorded(self.tape, np.array(registers, int).reshape(each.shape), axis)

    def _aligned(self, operands: Sequence[Any]) -> tuple[int, list[Array]]:
        """The axis of the lines once these are broadcast, and the registers of each."""
        operands = [each if type(each) is Recorded else np.asarray(each) for each in operands]
        dimensions = max(operand.ndim for operand in operands)
        axis = self.axis + dimensions - self.ndim
        return axis, [self.tape.registers_of(operand, dimensions, axis) for operand in operands]

    def _with(self, shape: Size, lengths: Size) -> Size:
        """A shape with other lengths for the lines and the places."""
        return (*shape[: self.axis], *lengths, *shape[self.axis + 2 :])

    def _marked(self, registers: Array) -> Array:
        return np.broadcast_to(registers, self._with(registers.shape, MARKERS))

    def _unmarked(self, marked: Array) -> "Recorded":
        """The array of registers that NumPy has rearranged."""
        for axis in range(marked.ndim - 1):
            if marked.shape[axis : axis + 2] == MARKERS:
                return Recorded(self.tape, marked.take([0], axis).take([0], axis + 1), axis)
        refuse("picks among the cases of a call; index components with [..., i]")


def refuse(cause: str) -> NoReturn:
    """Raise ``Untraceable``. The ``cause`` is what the user's running line does."""
    raise Untraceable(f"{users_line()} {cause}")
