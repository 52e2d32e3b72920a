"""A small multilayer perceptron, from features to the outputs of `mixture.py`, and back.

Hidden layers with the activation SiLU lead to a *head*. A *straight* path, linear in the features,
is added to the head's location, log scale and logits of masses. The head also sets a slope on each
feature of the past, as an autoregression would need. All of that corrects a first linear fit:

    location = offset + line · x + unit × (straight + head + 0.3 × slopes · past)
    log scale = log(unit) + straight + head

The passes are compiled by Numba once, for networks of all sizes, and release the interpreter's
lock. Their arrays have a column for each example. A matrix of weights is (inputs + 1, outputs),
with the biases last, so the inputs of every layer end in a row of ones.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.learned.elementary import ONE, ZERO, Single, clip, exp, kernel, stage

CALLED = "7ed2921d"  # see `elementary.py`

# A stored network's density depends on these four.
SLOPE_GAIN = Single(0.3)  # by which the slopes on the past are multiplied, to learn them gently
SHAPE_GAIN = Single(0.5)  # and likewise the outputs that set the shape
LEAST_LOG_SCALE = Single(-12)  # against the first fit's
MOST_LOG_SCALE = Single(8)

BLOCK = 96  # examples that are evaluated together: so few stay in the processor's nearest cache


class Perceptron(NamedTuple):
    """A network's arrays, in single precision, with only the inputs and outputs that it uses.

    The head's columns are those of the straight path, then those of the shape, then the slopes.
    """

    weights: tuple[Array, ...]  # the hidden layers, the head and the straight path
    line: Array  # (features,): the slopes of the first fit
    offset: Single  # its intercept
    unit: Single  # the sd of its residuals
    past: int  # how many of the last features are of earlier rows


class Inputs(NamedTuple):
    """The features of some rows, under one or more draws of their parents.

    Example number ``draw * rows + row`` has that row's context, after its owner's parents.
    """

    parents: Array  # (draws, owners, features)
    context: Array  # (rows, features)
    owner: Array  # (rows,)


class Activations(NamedTuple):
    """Room for one pass of a batch of examples."""

    features: Array  # (features + 1, batch)
    hidden: Array  # (layers, width + 1, batch)
    slopes: Array  # (layers, width, batch): of each unit's activation
    head: Array  # (its outputs, batch)

    @classmethod
    def of(cls, perceptron: Perceptron, batch: int) -> "Activations":
        """Make room for so many examples."""
        *layers, head, straight = perceptron.weights
        width = len(head) - 1
        features = np.empty((len(straight), batch), Single)
        hidden = np.empty((len(layers), width + 1, batch), Single)
        features[-1] = 1
        hidden[:, -1] = 1
        return cls(
            features,
            hidden,
            np.empty((len(layers), width, batch), Single),
            np.empty((head.shape[1], batch), Single),
        )


@kernel
def forward(
    perceptron: Perceptron,
    inputs: Inputs,
    examples: Array,
    room: Activations,
    outputs: Array,
) -> None:
    """Fill ``outputs`` (rows, examples) for the examples with these numbers.

    They pass in batches of the size of ``room``, which is left with the last batch's activations.
    Any rows beyond those that the head sets are left as they are.
    """
    weights = perceptron.weights
    batch = room.features.shape[1]
    for start in range(0, len(examples), batch):
        some = examples[start : start + batch]
        _gather(inputs, some, room.features)
        below = room.features
        for layer in range(len(room.hidden)):
            np.dot(weights[layer].T, below, room.slopes[layer])
            below = room.hidden[layer]
            _activate(room.slopes[layer], below)
        np.dot(weights[-2].T, below, room.head)
        _combine(perceptron, room)
        for row in range(len(room.head) - perceptron.past):
            written = outputs[row, start:]
            for i in range(len(some)):
                written[i] = room.head[row, i]


@stage
def _gather(inputs: Inputs, examples: Array, features: Array) -> None:
    """Copy the examples' features into columns. The last example also fills any that are left."""
    parents, context, owner = inputs
    rows = np.uint32(len(owner))  # unsigned, so that division and indexing need no checks of sign
    for i in range(features.shape[1]):
        draw, row = divmod(np.uint32(examples[min(i, len(examples) - 1)]), rows)
        of_parents = parents[draw, owner[row]]
        for feature in range(len(of_parents)):
            features[feature, i] = of_parents[feature]
        rest = features[len(of_parents) :]
        for feature in range(context.shape[1]):
            rest[feature, i] = context[row, feature]


@stage
def _activate(sums: Array, hidden: Array) -> None:
    """Put SiLU(s) = s / (1 + e⁻ˢ) in ``hidden``, and replace each of the ``sums`` by its slope."""
    flat_sums = sums.ravel()
    flat_hidden = hidden.ravel()
    for i in range(len(flat_sums)):
        gate = ONE / (ONE + exp(-flat_sums[i]))
        activation = flat_sums[i] * gate
        flat_hidden[i] = activation
        flat_sums[i] = gate + activation * (ONE - gate)


@stage
def _combine(perceptron: Perceptron, room: Activations) -> None:
    """Turn the head's first rows into the mixture's outputs, by the formulas at the top."""
    features, _, _, head = room
    straight = perceptron.weights[-1]
    batch = features.shape[1]
    sums = np.empty((straight.shape[1], batch), np.float32)
    np.dot(straight.T, features, sums)
    for row in range(len(sums)):
        for i in range(batch):
            head[row, i] += sums[row, i]
    for row in range(len(sums), len(head) - perceptron.past):
        for i in range(batch):
            head[row, i] *= SHAPE_GAIN
    for back in range(1, 1 + perceptron.past):
        for i in range(batch):
            head[0, i] += SLOPE_GAIN * head[-back, i] * features[-1 - back, i]
    log_unit = np.log(perceptron.unit)
    for i in range(batch):
        head[0, i] = perceptron.offset + perceptron.unit * head[0, i]
        head[1, i] = log_unit + clip(head[1, i], LEAST_LOG_SCALE, MOST_LOG_SCALE)
    for feature in range(len(perceptron.line)):
        slope = perceptron.line[feature]
        for i in range(batch):
            head[0, i] += slope * features[feature, i]


@kernel
def backward(
    perceptron: Perceptron, room: Activations, by_outputs: Array, gradients: tuple[Array, ...]
) -> None:
    """Fill ``gradients``, one for each matrix of weights, from the loss's slope in the outputs.

    ``room`` holds the forward pass of the one batch, and is overwritten.
    """
    weights = perceptron.weights
    _back_to_the_head(perceptron, room, by_outputs)
    np.dot(room.features, room.head[: weights[-1].shape[1]].T, gradients[-1])
    by_sums = room.head
    for layer in range(len(room.hidden), 0, -1):
        np.dot(room.hidden[layer - 1], by_sums.T, gradients[layer])
        by_units = room.hidden[layer - 1][:-1]  # the activations there are no longer needed
        np.dot(weights[layer][:-1], by_sums, by_units)
        by_sums = room.slopes[layer - 1]
        for unit in range(len(by_sums)):
            for i in range(by_sums.shape[1]):
                by_sums[unit, i] *= by_units[unit, i]
    np.dot(room.features, by_sums.T, gradients[0])


@stage
def _back_to_the_head(perceptron: Perceptron, room: Activations, by_outputs: Array) -> None:
    """Undo `_combine`: replace the head by the loss's slope in each of its sums."""
    features, _, _, head = room
    batch = features.shape[1]
    log_unit = np.log(perceptron.unit)
    for i in range(batch):
        is_free = log_unit + LEAST_LOG_SCALE < head[1, i] < log_unit + MOST_LOG_SCALE
        head[0, i] = perceptron.unit * by_outputs[0, i]
        head[1, i] = by_outputs[1, i] if is_free else ZERO
    for row in range(2, len(head) - perceptron.past):
        gain = ONE if row < perceptron.weights[-1].shape[1] else SHAPE_GAIN
        for i in range(batch):
            head[row, i] = gain * by_outputs[row, i]
    for back in range(1, 1 + perceptron.past):
        for i in range(batch):
            head[-back, i] = SLOPE_GAIN * head[0, i] * features[-1 - back, i]
