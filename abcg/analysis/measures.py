"""Whether a likelihood gives its data a probability or a density.

The two are not in the same units: rounding data to 0.1 divides each density by ten. Simulated data
show which it is, for any kind of likelihood, since only a value that has a probability repeats.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from abcg.graph.values import Array

# Some values of a "mixed" response have a probability, as censored ones do. Those of a "density
# or mixed" response may: its simulations repeat some value, though none that was observed.
Measure = Literal["probability", "density", "mixed", "density or mixed"]


@dataclass(frozen=True)
class MeasureSettings:
    """How a probability is told from a density."""

    values: int = 20_000  # simulated ones, which are enough to tell
    fewest_repeats: int = 3  # of a value that has a probability; single precision alone makes pairs
    discrete_share: float = 0.2  # of the distinct values, which repeat in discrete data
    most_decimals: int = 6  # of data that count as rounded


MEASURING = MeasureSettings()

PHRASES: Mapping[str, str] = {
    "probability": "a probability",
    "density": "a density",
    "density or mixed": "a density",
    "mixed": "a probability at some values and a density at others",
}


def of_responses(names: Sequence[str], data: Array, simulated: Array) -> dict[str, Measure]:
    """Find the measure of each response of one observed node.

    ``data`` are (groups, *shape), with several responses on the first axis of the shape.
    ``simulated`` are (n, groups, *shape).
    """
    data = data.reshape(len(data), len(names), -1)
    simulated = simulated.reshape(len(simulated), *data.shape).astype(float)
    found = {}
    for index, name in enumerate(names):
        values = simulated[:, :, index][:, np.isfinite(data[:, index])]
        values = values[np.isfinite(values)][: MEASURING.values]
        if len(values):
            found[name] = _measure(data[:, index], values)
    return found


def _measure(data: Array, simulated: Array) -> Measure:
    """Judge one response by which of its simulated values repeat."""
    values, counts = np.unique(simulated, return_counts=True)
    repeated = values[counts >= MEASURING.fewest_repeats]
    if _is_rounded(values) or (counts > 1).mean() > MEASURING.discrete_share:
        return "probability"
    if np.isin(data, repeated).any():
        return "mixed"
    return "density or mixed" if (counts > 1).any() else "density"


def _is_rounded(values: Array) -> bool:
    """Whether all have few decimals, and not merely because their digits ran out."""
    digits_left = np.spacing(np.median(np.abs(values))) < 10.0 ** -(MEASURING.most_decimals + 2)
    decimals = MEASURING.most_decimals if digits_left else 0
    return bool((np.abs(values - values.round(decimals)) <= 2 * np.spacing(np.abs(values))).all())


def conflicts(
    first: Mapping[str, Measure], second: Mapping[str, Measure]
) -> Iterator[tuple[str, str]]:
    """Yield the pairs of responses, one of each run, whose measures differ.

    They are paired by name. One that the second run does not name must suit one of its responses.
    """
    for name, measure in first.items():
        others = [name] if name in second else list(second)
        if others and not any(_agree(measure, second[other]) for other in others):
            yield name, others[0]


def _agree(first: Measure, second: Measure) -> bool:
    """Whether two measures may be the same."""
    pair = {first, second}
    return len(pair) == 1 or ("density or mixed" in pair and "probability" not in pair)
