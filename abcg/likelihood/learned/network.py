"""The general kind of conditional density: a small network sets the family of `mixture.py`.

A `Network` is what is stored. Its weights have a place for every feature and every output, used or
not. Training and evaluation run on its `Perceptron`, which leaves out the unused ones, so a network
with no memory and a normal shape costs about half as much as the richest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples, LogDensity
from abcg.likelihood.learned import mixture
from abcg.likelihood.learned.elementary import Single, single
from abcg.likelihood.learned.mixture import BENDS, COMPONENTS, SHAPE, Form
from abcg.likelihood.learned.perceptron import (
    BLOCK,
    Activations,
    Inputs,
    Perceptron,
    forward,
)
from abcg.likelihood.learned.scale import Interval, Scale, squashed
from abcg.likelihood.learned.threads import side_by_side

KNEE = 4.0  # features are squashed beyond this many sds; a stored network depends on it
NO_GRADIENT = np.empty((0, 0), Single)


@dataclass(frozen=True)
class Evaluation:
    """How a network's evaluation is divided, and what it costs."""

    largest_chunk: int = 16 * BLOCK  # examples whose outputs are held at once, within the cache
    least_shared: int = 6 * BLOCK  # examples from which a second thread is worth its waking
    most_distinct: float = 0.8  # with a larger share of distinct rows, repeats are not looked up
    row_cost: float = 8.0  # the time for a row of features, over that for a normal regression
    value_cost: float = 4.0  # and that for the density of one value


EVALUATION = Evaluation()


class Baseline(NamedTuple):
    """What is fixed before training: a first linear fit, and which parts are in use."""

    line: Array  # (features,): the first fit's slopes
    offset: Array  # its intercept
    unit: Array  # the sd of its residuals
    used: Array  # (features,): 1 for each that the network sees, and else 0
    shaped: Array  # 1 if the network sets the density's shape, and 0 if that is normal


@dataclass(frozen=True, eq=False)
class Network(Estimator):
    """A density on a ``scale``, whose numbers a perceptron works out from the features.

    The features are the parents' and then the context's. The head's columns are the location, the
    log scale, the shape, a slope on each feature of the past, and a logit for each mass.
    """

    scale: Scale
    weights: list[Array]  # the hidden layers, the head and the straight path
    baseline: Baseline
    past: int  # how many of the last features are of earlier rows

    @property
    def form(self) -> Form:
        """The parts of the mixture's family that it uses."""
        scale = self.scale
        bends, components = (BENDS, COMPONENTS) if self._has_shape else (0, 1)
        return Form(scale.has_cells, bool(scale.categorical), len(scale.masses), bends, components)

    @property
    def remembers(self) -> bool:
        """Whether it sees anything of earlier rows."""
        return bool(self._used_past.any())

    def perceptron(self) -> Perceptron:
        """Return a copy of the weights that are in use, as the kernels take them."""
        rows, columns = self._places()
        first, *middle, head, straight = self.weights
        weights = (first[rows], *middle, head[:, columns], straight[rows])
        return Perceptron(
            tuple(single(matrix).copy() for matrix in weights),
            single(self.baseline.line[rows[:-1]]),
            Single(self.baseline.offset),
            Single(self.baseline.unit),
            int(self._used_past.sum()),
        )

    def with_weights(self, weights: list[Array]) -> "Network":
        """Return it with other weights, which are shaped as those of its perceptron."""
        rows, columns = self._places()
        first, *_, head, straight = (np.zeros_like(matrix) for matrix in self.weights)
        first[rows] = weights[0]
        head[:, columns] = weights[-2]
        straight[rows] = weights[-1]
        return replace(self, weights=[first, *weights[1:-2], head, straight])

    def inputs(self, examples: Examples) -> Inputs:
        """Return the features that it sees of some simulations."""
        parents = self._parents(examples.parents[None])
        return Inputs(parents, self._context(examples), np.array(examples.owner, np.intp))

    @override
    def cost(self, examples: Examples) -> float:
        rows, _ = self._distinct_rows(examples, self._context(examples))
        values = 0 if self.scale.categorical else len(examples.y)
        return EVALUATION.row_cost * len(rows) + EVALUATION.value_cost * values

    @override
    def bind(self, examples: Examples) -> LogDensity:
        if not len(examples.y):
            return lambda parents: np.empty((len(parents), 0))
        return _BoundNetwork(self, examples)

    @override
    def draw(self, rng: np.random.Generator, examples: Examples) -> Array:
        work = partial(_outputs, self.perceptron(), self.form, self.inputs(examples))
        which, place = mixture.draw(rng, _in_chunks(work, len(examples.y)), self.form)
        y = self.scale.values(place, examples)
        for index, mass in enumerate(self.scale.masses, 1):
            at = mass(examples.numbers)
            y = np.where((which == index) & np.isfinite(at), at, y)
        return y

    @override
    def __str__(self) -> str:
        scale = self.scale
        parts = ["memory"] if self.remembers else []
        if self._has_shape:
            parts.append("a learned shape")
        if scale.masses and not (scale.is_discrete or scale.categorical):
            parts.append("point masses")
        if scale.bounds and not scale.categorical:
            parts.append("a moving bound" if scale.moves else "a bound")
        return f"a network with {' and '.join(parts)}" if parts else "a network"

    @property
    def _has_shape(self) -> bool:
        return bool(self.baseline.shaped) and not self.scale.categorical

    @property
    def _used_past(self) -> Array:
        return self.baseline.used[len(self.baseline.used) - self.past :] != 0

    def _places(self) -> tuple[Array, Array]:
        """Locate the perceptron's inputs among the features, and its outputs in the head."""
        rows = np.flatnonzero(np.append(self.baseline.used, 1))
        shape = 2 + np.arange(SHAPE if self._has_shape else 0)
        slopes = 2 + SHAPE + np.flatnonzero(self._used_past)
        logits = 2 + SHAPE + self.past + np.arange(len(self.scale.masses))
        return rows, np.concatenate([[0, 1], logits, shape, slopes])

    def _parents(self, features: Array) -> Array:
        used = self.baseline.used[: features.shape[-1]] != 0
        return single(squashed(features.compress(used, axis=-1), KNEE))

    def _context(self, examples: Examples) -> Array:
        used = self.baseline.used[len(self.baseline.used) - examples.context.shape[1] :] != 0
        return single(squashed(examples.context.compress(used, axis=-1), KNEE))

    def _distinct_rows(self, examples: Examples, context: Array) -> tuple[Array, Array]:
        """Find the examples that differ in owner or context, and which of them each one is like."""
        every = np.arange(len(examples.y))
        if not len(every) or (examples.parents.size and self.remembers):
            return every, every  # simulated series seldom repeat, and the search would be long
        rows, row = _distinct(np.column_stack([single(examples.owner), context]))
        return (rows, row) if len(rows) < EVALUATION.most_distinct * len(every) else (every, every)


class _BoundNetwork:
    """A network's log density at some examples, as a function of their parents' features.

    Rows of one owner that the network cannot tell apart pass through it once. If they are discrete
    and have the same value too, their density is worked out once.
    """

    def __init__(self, network: Network, examples: Examples) -> None:
        scale = network.scale
        context = network._context(examples)
        rows, row = network._distinct_rows(examples, context)
        self._network = network
        self._perceptron = network.perceptron()
        self._form = network.form
        self._context = context[rows]
        self._owner = np.array(examples.owner[rows], np.intp)
        self._intervals = scale.bind(examples)

        # The examples whose density is worked out, and which of those each example takes.
        self._scored = np.arange(len(row))
        self._taken: Array | slice = slice(None)
        has_repeats = len(rows) < len(row)
        if has_repeats and scale.is_discrete and not scale.moves:
            limits = examples.numbers if scale.depends_on_the_row else examples.numbers[:, :0]
            self._scored, self._taken = _distinct(np.column_stack([row, examples.y, limits]))
        self._row = row[self._scored] if has_repeats else None

        moves = scale.moves and not examples.parents.size
        self._fixed = None if moves else self._targets(examples.parents)

    def __call__(self, parents: Array) -> Array:
        targets, log_slope = self._fixed or self._targets(parents)
        draws = len(parents)
        rows = len(self._owner)
        inputs = Inputs(self._network._parents(parents), self._context, self._owner)
        outputs_of = partial(_outputs, self._perceptron, self._form, inputs)

        if self._row is not None:
            distinct = _in_chunks(outputs_of, draws * rows)
            places = (rows * np.arange(draws)[:, None] + self._row).ravel()

        def log_density(numbers: Array) -> Array:
            if self._row is None:
                outputs = outputs_of(numbers)
            else:
                outputs = distinct.take(places[numbers], axis=1)
            # Fixed targets serve every draw, and so come round again.
            at = targets.take(numbers % targets.shape[1], axis=1)
            return mixture.log_density(outputs, at, self._form, NO_GRADIENT)

        each = _in_chunks(log_density, draws * len(self._scored)).reshape(draws, len(self._scored))
        return each[:, self._taken] + log_slope

    def _targets(self, parents: Array) -> tuple[Array, Array]:
        """Return the scored examples' targets, draw after draw, and every example's log slope."""
        interval = self._intervals(parents)
        return targets_of(interval).take(self._scored, axis=-1).reshape(3, -1), interval.log_slope


def targets_of(interval: Interval) -> Array:
    """Stack intervals as the mixture takes them: (3, ..., examples)."""
    return np.array(np.broadcast_arrays(interval.low, interval.high, interval.mass), Single)


def _outputs(perceptron: Perceptron, form: Form, inputs: Inputs, numbers: Array) -> Array:
    """Return the mixture's outputs for the examples with these numbers."""
    outputs = np.zeros((form.outputs, len(numbers)), Single)  # zeros make a shape normal
    forward(perceptron, inputs, numbers, Activations.of(perceptron, BLOCK), outputs)
    return outputs


def _in_chunks(work: Callable[[Array], Array], count: int) -> Array:
    """Apply ``work`` to the numbers below ``count`` in even chunks, and join the results' columns.

    The chunks depend on the count alone, so the bits do not depend on the cores.
    """
    numbers = np.arange(count)
    if count < EVALUATION.least_shared:
        return work(numbers)
    chunks = 2 * math.ceil(count / (2 * EVALUATION.largest_chunk))
    size = BLOCK * math.ceil(count / (chunks * BLOCK))
    tasks = [partial(work, numbers[start : start + size]) for start in range(0, count, size)]
    return np.concatenate(side_by_side(tasks), axis=-1)


def _distinct(table: Array) -> tuple[Array, Array]:
    """Return the first of each kind of row, and the kind of each."""
    table = np.ascontiguousarray(table + 0.0)  # the sum gives both zeros the same bits
    whole_rows = table.view(np.dtype((np.void, table.strides[0])))[:, 0]
    return np.unique(whole_rows, return_index=True, return_inverse=True)[1:]
