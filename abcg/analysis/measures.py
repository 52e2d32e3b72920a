"""Whether a likelihood gives its data a probability or a density.

The two are not in the same units: rounding data to 0.1 divides each density by ten. Simulated data
show which it is, for any kind of likelihood, since only a value that has a probability repeats.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from abcg.graph.node import Array

# Some values of a "mixed" response have a probability, as censored ones do. Those of a "density
# or mixed" response may: its simulations repeat some value, though none that was observed.
Measure = Literal["probability", "density", "mixed", "density or mixed"]

VALUES = 20_000  # simulated, that are enough to tell
FEWEST_REPEATS = 3  # of one value; single precision alone makes pairs
DISCRETE_SHARE = 0.2  # of the distinct values, that repeat in discrete data
MOST_DECIMALS = 6  # of data that count as rounded

PHRASES: Mapping[str, str] = {
    "probability": "a probability",
    "density": "a density",
    "density or mixed": "a density",
    "mixed": "a probability at some values and a density at others",
}


def of_responses(names: Sequence[str], data: Array, simulated: Array) -> dict[str, Measure]:
    """The measure of each response of one observed node.

    ``data`` are (groups, *shape), with several responses on the first axis of the shape.
    ``simulated`` are (n, groups, *shape).
    """
    data = data.reshape(len(data), len(names), -1)
    simulated = simulated.reshape(len(simulated), *data.shape).astype(float)
    found = {}
    for index, name in enumerate(names):
        values = simulated[:, :, index][:, np.isfinite(data[:, index])]
        if len(values := values[np.isfinite(values)][:VALUES]):
            found[name] = _measure(data[:, index], values)
    return found


def _measure(data: Array, simulated: Array) -> Measure:
    values, counts = np.unique(simulated, return_counts=True)
    repeated = values[counts >= FEWEST_REPEATS]
    if _is_rounded(values) or (counts > 1).mean() > DISCRETE_SHARE:
        return "probability"
    if np.isin(data, repeated).any():
        return "mixed"
    return "density or mixed" if (counts > 1).any() else "density"


def _is_rounded(values: Array) -> bool:
    """Whether all have few decimals, and not merely because their digits ran out."""
    digits_left = np.spacing(np.median(np.abs(values))) < 10.0 ** -(MOST_DECIMALS + 2)
    decimals = MOST_DECIMALS if digits_left else 0
    return bool((np.abs(values - values.round(decimals)) <= 2 * np.spacing(np.abs(values))).all())


def conflicts(
    first: Mapping[str, Measure], second: Mapping[str, Measure]
) -> Iterator[tuple[str, str]]:
    """The pairs of responses, one of each run, whose measures differ.

    They are paired by name. One that the second run does not name must suit one of its responses.
    """
    for name, measure in first.items():
        others = [name] if name in second else list(second)
        if others and not any(_agree(measure, second[other]) for other in others):
            yield name, others[0]


def _agree(first: Measure, second: Measure) -> bool:
    pair = {first, second}
    return len(pair) == 1 or ("density or mixed" in pair and "probability" not in pair)
