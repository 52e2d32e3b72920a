"""A tape of instructions, and the compiled loop that runs it for many lines at once.

Instruction i writes register i. It is a row of four whole numbers: an `Operation` and its operands,
which are earlier registers. A register has a *lane* for each of several lines, once for each probe,
so that the loop over it takes vector instructions and hides the cost of choosing the operation.
"""

import math
from enum import IntEnum

import numpy as np

from abcg.graph.compiled import njit
from abcg.graph.values import Array

# A tape as the compiled code takes it: instructions (count, 4), constants, and output registers.
Program = tuple[Array, Array, Array]


class Operation(IntEnum):
    """What an instruction does. All but the first two and the last are named as in NumPy.

    Those from ``POWER`` to ``ARCTAN`` have no vector instructions.
    """

    ARGUMENT = 0  # nothing: the caller fills the register
    CONSTANT = 1  # its operands are an offset in the constants, and the strides of line and place
    ADD = 2
    SUBTRACT = 3
    MULTIPLY = 4
    DIVIDE = 5
    MAXIMUM = 6
    SQRT = 7
    LESS = 8
    POWER = 9
    EXP = 10
    EXPM1 = 11
    LOG = 12
    LOG1P = 13
    TANH = 14
    SIN = 15
    COS = 16
    ARCTAN = 17
    CHOOSE = 18  # the second operand where the first is not zero, and else the third


inlined = njit(forceinline=True, no_cpython_wrapper=True, error_model="numpy")
stage = njit(no_cpython_wrapper=True, error_model="numpy")  # is called only from compiled code


@stage
def load(program: Program, registers: Array, first: int, places: Array) -> None:
    """Fill the constants' registers, for the lines from ``first``, each at its place."""
    instructions, constants, _ = program
    lanes = len(places)
    probes = registers.reshape(len(registers), -1, lanes)
    for index in range(len(instructions)):
        if instructions[index, 0] != Operation.CONSTANT.value:
            continue
        line_stride = instructions[index, 2]
        place_stride = instructions[index, 3]
        offset = instructions[index, 1] + line_stride * first
        for lane in range(lanes):
            cell = offset + line_stride * lane + place_stride * places[lane]
            probes[index, 0, lane] = constants[cell]
        for probe in range(1, probes.shape[1]):
            for lane in range(lanes):
                probes[index, probe, lane] = probes[index, 0, lane]


@inlined
def _arithmetic(operation: int, x: float, y: float, z: float) -> float:
    """The operations that have vector instructions."""
    if operation == Operation.ADD.value:
        return x + y
    if operation == Operation.SUBTRACT.value:
        return x - y
    if operation == Operation.MULTIPLY.value:
        return x * y
    if operation == Operation.DIVIDE.value:
        return x / y
    if operation == Operation.MAXIMUM.value:
        return x if x > y or math.isnan(x) else y
    if operation == Operation.SQRT.value:
        return np.sqrt(x)
    if operation == Operation.LESS.value:
        return 1.0 if x < y else 0.0
    return y if x != 0 else z


@inlined
def _function(operation: int, x: float, y: float) -> float:
    """The operations that take one number at a time."""
    if operation == Operation.LOG.value:
        return np.log(x)
    if operation == Operation.EXP.value:
        return np.exp(x)
    if operation == Operation.POWER.value:
        return np.power(x, y)
    if operation == Operation.EXPM1.value:
        return np.expm1(x)
    if operation == Operation.LOG1P.value:
        return np.log1p(x)
    if operation == Operation.TANH.value:
        return np.tanh(x)
    if operation == Operation.SIN.value:
        return np.sin(x)
    if operation == Operation.COS.value:
        return np.cos(x)
    return np.arctan(x)


@inlined
def _in_each_lane(operation: int, out: Array, x: Array, y: Array, z: Array) -> None:
    for lane in range(len(out)):
        out[lane] = _arithmetic(operation, x[lane], y[lane], z[lane])


@inlined
def _vectorised(operation: int, out: Array, x: Array, y: Array, z: Array) -> None:
    """Give each operation a loop to itself, in which the compiler knows which it is."""
    if operation == Operation.ADD.value:
        _in_each_lane(Operation.ADD.value, out, x, y, z)
    elif operation == Operation.SUBTRACT.value:
        _in_each_lane(Operation.SUBTRACT.value, out, x, y, z)
    elif operation == Operation.MULTIPLY.value:
        _in_each_lane(Operation.MULTIPLY.value, out, x, y, z)
    elif operation == Operation.DIVIDE.value:
        _in_each_lane(Operation.DIVIDE.value, out, x, y, z)
    elif operation == Operation.MAXIMUM.value:
        _in_each_lane(Operation.MAXIMUM.value, out, x, y, z)
    elif operation == Operation.SQRT.value:
        _in_each_lane(Operation.SQRT.value, out, x, y, z)
    elif operation == Operation.LESS.value:
        _in_each_lane(Operation.LESS.value, out, x, y, z)
    else:
        _in_each_lane(Operation.CHOOSE.value, out, x, y, z)


@stage
def run(program: Program, registers: Array) -> None:
    """Work out every register that is neither an argument nor a constant."""
    instructions = program[0]
    for index in range(len(instructions)):
        operation, first, second, third = instructions[index]
        if operation <= Operation.CONSTANT.value:
            continue
        out = registers[index]
        x = registers[first]
        y = registers[second]
        if Operation.POWER.value <= operation < Operation.CHOOSE.value:
            for lane in range(len(out)):
                out[lane] = _function(operation, x[lane], y[lane])
        else:
            _vectorised(operation, out, x, y, registers[third])


@njit(cache=True, nogil=True, error_model="numpy")
def evaluate(program: Program, arguments: Array) -> Array:
    """The outputs (lines, places, outputs) of a tape, at ``arguments`` (lines, places, count)."""
    lines, places, count = arguments.shape
    outputs = program[2]
    registers = np.zeros((len(program[0]), lines))
    results = np.zeros((lines, places, len(outputs)))
    for place in range(places):
        for line in range(lines):
            for argument in range(count):
                registers[argument, line] = arguments[line, place, argument]
        load(program, registers, np.int64(0), np.full(lines, place))
        run(program, registers)
        for line in range(lines):
            for output in range(len(outputs)):
                results[line, place, output] = registers[outputs[output], line]
    return results
