"""An emulated likelihood as a value, and its evaluation at the data of a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.emulated.discrepancy import pins_by_group
from abcg.likelihood.emulated.records import Emulator, Rows
from abcg.likelihood.emulated.surface import Surface
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.examples import SumByOwner
from abcg.likelihood.factorised import BoundLearned, LearnedLikelihood
from abcg.likelihood.features import MARGIN, ParentFeatures, RowFeatures
from abcg.likelihood.kinds import Kind
from abcg.likelihood.parents import parent_values
from abcg.likelihood.table import RowTable

CENTRE_COST = 0.3  # the time for one centre of a Gaussian process, over that for one row's density


class Region(NamedTuple):
    """Where the surfaces were fitted, in those parents that they depend on."""

    relevant: Array  # (components,): which those are
    features: ParentFeatures  # of those alone

    def wall(self, parents: Array) -> Array:
        """Return a log density (draws, groups) that falls steeply outside the region."""
        return self.features.wall(self.features(parents[..., self.relevant]))

    def misses(self, parents: Array) -> bool:
        """Whether the draws (draws, groups, components) lie outside the region.

        A smooth function is known a little beyond its simulations, though not near the wall.
        """
        return self.features.misses(self.features(parents[..., self.relevant]), MARGIN / 2)


@dataclass(frozen=True, eq=False)
class EmulatedLikelihood:
    """A simulator's noise, with an emulator for each number. It follows `protocol.Fitted`."""

    node: str  # the name of the data
    noise: NoiseRecord  # without the user's function
    form: str  # of the noise, by which a later fit knows it
    rows: RowFeatures  # of the table that it was fitted on
    emulators: Sequence[Emulator]  # one for each number
    patterns: dict[str, bool]  # those of its own table, and whether each was simulated
    pins: dict[str, Array]  # by pattern, the numbers that are copied to their last bit
    region: Region | None = None  # None if it holds for all parents, as formulas do
    success: LearnedLikelihood | None = None  # the chance that a simulation works, if some fail
    tempering: float = 0.0  # each value of data raises its group's temperature by so much
    kind: Kind = "emulated"

    def bind(self, simulator: Simulator) -> "BoundEmulated":
        """Return it at this model's table, or refuse a table whose patterns it does not know."""
        rows = Rows(simulator, simulator.nodes[self.node], self.rows)
        by_pattern = self.pins or any(emulator.by_pattern for emulator in self.emulators)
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
        has_surfaces = any(isinstance(emulator, Surface) for emulator in self.emulators)
        emulated_by = "a Gaussian process" if has_surfaces else "a formula"
        return f"the simulator's own noise about {emulated_by}"


class BoundEmulated:
    """An `EmulatedLikelihood` at the data of one table. It follows `protocol.BoundLikelihood`.

    Arrays by row have only the rows that hold data, in the order of ``Rows``.
    """

    def __init__(self, likelihood: EmulatedLikelihood, rows: Rows) -> None:
        self.likelihood = likelihood
        self.rows = rows
        self.sizes = rows.table.sizes
        self.data = rows.data[rows.present]
        self.success = likelihood.success and BoundLearned(likelihood.success, rows.table)
        self.unknown = _unknown_rows(likelihood, rows)
        surfaces = [emulator for emulator in likelihood.emulators if isinstance(emulator, Surface)]
        centres = sum(surface.centres for surface in surfaces)
        self.cost = len(self.data) + CENTRE_COST * len(self.sizes) * centres

        self._predictors = [emulator.bind(rows) for emulator in likelihood.emulators]
        self._sum_by_group = SumByOwner(rows.group, len(self.sizes))
        self._powers = 1 / (1 + likelihood.tempering * self.sizes[rows.group])
        pins = pins_by_group(likelihood.pins, rows, len(likelihood.emulators))[rows.present]
        self._pinned_rows, self._pinned_numbers = np.nonzero(~np.isnan(pins))
        self._pins = pins[self._pinned_rows, self._pinned_numbers]

    def __call__(self, values: Values) -> Array:
        """Return the log likelihood of each group: (draws, groups)."""
        parents = self.parents(values)
        return self.of_the_noise(parents) + self._of_whole_groups(values, parents)

    def by_row(self, values: Values) -> Array:
        """Return each row's log density, with a share of its group's: (draws, groups, rows)."""
        rows = self.rows
        parents = self.parents(values)
        share = rows.present / np.maximum(rows.present.sum(axis=1, keepdims=True), 1)
        result = self._of_whole_groups(values, parents)[..., None] * share
        result[:, rows.group, rows.position] += self.log_density(self.numbers(parents))
        return result

    def parents(self, values: Values) -> Array:
        """Put the node's parents side by side: (draws, groups, components)."""
        return parent_values(self.rows.table.simulator, self.rows.table.node, values)

    def of_the_noise(self, parents: Array) -> Array:
        """Return each group's log density under the noise alone: (draws, groups)."""
        return self._sum_by_group(self.log_density(self.numbers(parents)))

    def numbers(self, parents: Array) -> Array:
        """Emulate every number of every row: (draws, rows, numbers)."""
        numbers = np.empty((len(self._predictors), len(parents), len(self.data)))
        for index, predictor in enumerate(self._predictors):
            numbers[index] = predictor(parents)
        return np.moveaxis(numbers, 0, -1)

    def log_density(self, numbers: Array) -> Array:
        """Return each row's tempered log density under the noise with these numbers."""
        by_row = self.likelihood.noise.log_density(self._pinned(numbers), self.data) * self._powers
        by_row[:, self.unknown] = 0
        return by_row

    def draw(self, rng: np.random.Generator, values: Values) -> Array:
        """Draw data (draws, groups, *shape), with NaN in the rows that hold none."""
        rows = self.rows
        numbers = self._pinned(self.numbers(self.parents(values)))
        drawn = np.full((len(numbers), *rows.table.data.shape), np.nan)
        drawn[:, rows.group, rows.position] = self.likelihood.noise.draw(rng, numbers)
        shape = rows.table.simulator.nodes[self.likelihood.node].shape
        return rows.table.from_rows(np.concatenate(drawn)).reshape(*drawn.shape[:2], *shape)

    def _pinned(self, numbers: Array) -> Array:
        """Overwrite the numbers that are copied to their last bit, in place."""
        numbers[:, self._pinned_rows, self._pinned_numbers] = self._pins
        return numbers

    def _of_whole_groups(self, values: Values, parents: Array) -> Array:
        """Return the terms that belong to no row: the wall, and the chance of not failing."""
        region = self.likelihood.region
        wall = region.wall(parents) if region else np.zeros(parents.shape[:2])
        return wall + self.success(values) if self.success else wall

    def __reduce__(self) -> tuple[type, tuple[EmulatedLikelihood, Rows]]:
        # The predictors are closures, which do not pickle, so they are bound again.
        return BoundEmulated, (self.likelihood, self.rows)


def _unknown_rows(likelihood: EmulatedLikelihood, rows: Rows) -> Array:
    """Mark the rows that have no density yet, as it is copied from simulations that they lack."""
    copies_by_pattern = bool(likelihood.pins) or any(
        emulator.by_pattern and not isinstance(emulator, Surface)
        for emulator in likelihood.emulators
    )
    unsimulated = [not likelihood.patterns.get(pattern, True) for pattern in rows.patterns]
    return np.array(unsimulated)[rows.group] & copies_by_pattern
