"""The emulated likelihood: the simulator's own noise, about numbers that a regression gives.

A simulator that ends in a draw, such as a curve plus noise, works out a few *numbers* for each
row: the arguments of that draw. They are functions of the parents that can be seen without noise,
so few simulations fix them closely (Kennedy and O'Hagan, 2001).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.emulated.discrepancy import pins_by_group
from abcg.likelihood.emulated.records import Emulator, Rows
from abcg.likelihood.emulated.surface import Surface
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.examples import SumByOwner
from abcg.likelihood.factorised import BoundLearned, LearnedLikelihood
from abcg.likelihood.features import MARGIN, ParentFeatures, RowFeatures
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import parent_values
from abcg.likelihood.table import RowTable

CENTRE_COST = 0.3  # the time for one centre of a Gaussian process, over that for one row's density


class Region(NamedTuple):
    """Where the surfaces were fitted, in those parents that they depend on."""

    relevant: Array
    features: ParentFeatures

    def wall(self, parents: Array) -> Array:
        return self.features.wall(self.features(parents[..., self.relevant]))

    def misses(self, parents: Array) -> bool:
        """A smooth function is known a little beyond its simulations, though not near the wall."""
        return self.features.misses(self.features(parents[..., self.relevant]), MARGIN / 2)


@dataclass(frozen=True, eq=False)
class EmulatedLikelihood:
    node: str
    noise: NoiseRecord  # without the user's function
    form: str  # of the noise, by which a later fit knows it
    rows: RowFeatures
    emulators: Sequence[Emulator]  # one for each number
    patterns: dict[str, bool]  # those of its own table, and whether each was simulated
    pins: dict[str, Array]  # by pattern, the numbers that are copied to their last bit
    region: Region | None = None
    success: LearnedLikelihood | None = None  # the chance that a simulation works, if some fail
    tempering: float = 0.0  # each value of data raises its group's temperature by so much
    kind: Kind = "emulated"

    def bind(self, simulator: Simulator) -> "BoundEmulated":
        rows = Rows(simulator, simulator.nodes[self.node], self.rows)
        by_pattern = self.pins or any(own.by_pattern for own in self.emulators)
        if by_pattern and not self.patterns.keys() >= set(rows.patterns):
            raise Unsuitable(
                f"the likelihood of '{self.node}' was emulated for groups with other covariates",
                "learn the likelihood on this table",
            )
        return BoundEmulated(self, rows)

    def table(self, simulator: Simulator) -> RowTable:
        """Lay out the model's data in rows, or refuse them."""
        return self.bind(simulator).rows.table

    def covers(self, parents: Array) -> bool:
        """Say whether each group's draws lie where the surfaces were fitted."""
        return not (self.region and self.region.misses(parents))

    def draw(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, given: Array | None
    ) -> Array:
        """Draw data (draws, groups, *shape). Rows are independent, so given ones change none."""
        drawn = self.bind(simulator).draw(rng, values)
        return drawn if given is None else np.where(np.isnan(given), drawn, given)

    def __str__(self) -> str:
        surfaces = any(isinstance(own, Surface) for own in self.emulators)
        return (
            f"the simulator's own noise about {'a Gaussian process' if surfaces else 'a formula'}"
        )


class BoundEmulated:
    def __init__(self, likelihood: EmulatedLikelihood, rows: Rows) -> None:
        self.likelihood, self.rows, self.sizes = likelihood, rows, rows.table.sizes
        self.data, self.total = rows.data[rows.present], SumByOwner(rows.owner, len(self.sizes))
        self.success = likelihood.success and BoundLearned(likelihood.success, rows.table)
        self._predictors = [own.bind(rows) for own in likelihood.emulators]
        surfaces = [own for own in likelihood.emulators if isinstance(own, Surface)]
        self.cost = len(self.data) + CENTRE_COST * len(self.sizes) * sum(
            s.centres for s in surfaces
        )
        self._weights = 1 / (1 + likelihood.tempering * self.sizes[rows.owner])
        # Until a group has been simulated, what is copied from its simulations is not known.
        unseen = [not likelihood.patterns.get(pattern, True) for pattern in rows.patterns]
        copies = any(
            own.by_pattern and not isinstance(own, Surface) for own in likelihood.emulators
        )
        self.unknown = np.array(unseen)[rows.owner] & bool(copies or likelihood.pins)
        pins = pins_by_group(likelihood.pins, rows, len(likelihood.emulators))[rows.present]
        self._pinned = np.nonzero(~np.isnan(pins))
        self._pins = pins[self._pinned]

    def __call__(self, values: Values) -> Array:
        parents = self.parents(values)
        return self.at(parents) + self._of_groups(values, parents)

    def by_row(self, values: Values) -> Array:
        parents, rows = self.parents(values), self.rows
        share = rows.present / np.maximum(rows.present.sum(axis=1, keepdims=True), 1)
        result = self._of_groups(values, parents)[..., None] * share
        result[:, rows.owner, rows.row] += self.log_density(self.numbers(parents))
        return result

    def parents(self, values: Values) -> Array:
        return parent_values(self.rows.table.simulator, self.rows.table.node, values)

    def at(self, parents: Array) -> Array:
        """The density of the noise alone: (draws, groups)."""
        return self.total(self.log_density(self.numbers(parents)))

    def numbers(self, parents: Array) -> Array:
        """(draws, rows that hold data, k)."""
        numbers = np.empty((len(self._predictors), len(parents), len(self.data)))
        for own, predictor in zip(numbers, self._predictors, strict=True):
            own[:] = predictor(parents)
        return np.moveaxis(numbers, 0, -1)

    def log_density(self, numbers: Array) -> Array:
        each = (
            self.likelihood.noise.log_density(self._with_pins(numbers), self.data) * self._weights
        )
        each[:, self.unknown] = 0
        return each

    def draw(self, rng: np.random.Generator, values: Values) -> Array:
        """(draws, groups, *shape), with NaN in the rows that hold no data."""
        rows, numbers = self.rows, self._with_pins(self.numbers(self.parents(values)))
        drawn = np.full((len(numbers), *rows.table.data.shape), np.nan)
        drawn[:, rows.owner, rows.row] = self.likelihood.noise.draw(rng, numbers)
        shape = rows.table.simulator.nodes[self.likelihood.node].shape
        return rows.table.from_rows(np.concatenate(drawn)).reshape(*drawn.shape[:2], *shape)

    def _with_pins(self, numbers: Array) -> Array:
        numbers[:, self._pinned[0], self._pinned[1]] = self._pins
        return numbers

    def _of_groups(self, values: Values, parents: Array) -> Array:
        region = self.likelihood.region
        wall = region.wall(parents) if region else np.zeros(parents.shape[:2])
        return wall + self.success(values) if self.success else wall

    def __reduce__(self) -> tuple[type, tuple[EmulatedLikelihood, Rows]]:
        return BoundEmulated, (self.likelihood, self.rows)
