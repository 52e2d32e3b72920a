"""Priors whose coordinates are standard normal, and whose value is a function of them."""

import math
from collections import OrderedDict
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special, stats
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.functions import Raised
from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import alike
from abcg.tracing.noise import run_on_noise
from abcg.tracing.priors.form import CASES_SINGLY, Prior
from abcg.tracing.priors.noise import find_draw_shapes

DIFFERENT = 1e-7  # the p-value below which two samples are not of one distribution
WIDENED = 2.5  # noise is also tried at this sd, since the data may pull it far into a tail
MOST_MIRRORS = 32  # coordinates that are tried for a symmetry
FURTHEST = 7.5  # sds of noise, beyond which a probability rounds to one


@dataclass(frozen=True)
class Tabulation:
    """How many draws stand for a prior, and when they are too coarse for a posterior."""

    draws: int = 100_000  # in the table
    end_entries: int = 100  # so many at either end of it say too little of the tail
    most_at_an_end: float = 0.05  # the share of a posterior that may lie among those
    middle: tuple[float, float] = (0.4, 0.6)  # between these quantiles of a posterior
    fewest_in_the_middle: int = 20  # must lie so many entries


@dataclass(frozen=True)
class Seeding:
    """What a prior that is drawn from seeds may cost."""

    remembered: int = 1 << 16  # values that are kept
    remembered_calls: int = 8  # or those of so many evaluations, if that is more
    tested_cases: int = 4 * CASES_SINGLY  # it has no test but that of its distribution
    multiplier: int = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2¹²⁸ over the golden ratio; mixes bits


TABULATION = Tabulation()
SEEDING = Seeding()


class NonCentred(Prior):
    """A prior with standard normal coordinates. A subclass turns them into its ``value``."""

    centred = False

    @override
    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        return rng.standard_normal((rows, self.groups, self.width))

    @override
    def log_density(self, z: Array, values: Values) -> Array:
        return -0.5 * (np.square(z).sum(axis=-1) + self.width * math.log(2 * math.pi))

    def _draws_as_its_function(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """Whether Kolmogorov and Smirnov's test passes each component of the first group."""
        from_coordinates = self.value(self.draw(rng, rows, values), values)
        real = self.simulator.draw(self.node, rng, rows, values)
        # In single precision, rounding does not set equal values apart.
        samples = [
            np.nan_to_num(flat(sample)[:, 0].astype(np.float32))
            for sample in (real, from_coordinates)
        ]
        return bool(np.min(stats.ks_2samp(*samples, method="asymp").pvalue) > DIFFERENT)


class FromNoise(NonCentred):
    """A prior whose coordinates are all that its function draws, on a standard normal's scale."""

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        rows, few = self._rows_to_survey(rng, draws)
        self.draw_shapes = find_draw_shapes(rng, self._call(rows, few))
        self.width = sum(draw_shape.width for draw_shape in self.draw_shapes)
        if not self.width:
            raise Untraceable(f"the function of '{node.name}' draws nothing from rng")
        self.is_whole = draws[node.name].dtype.kind != "f"
        # The coordinates whose sign makes no difference, as under abs(). Only the positive half of
        # their noise is used, or else the posterior would have two mirrored modes.
        self.folded: list[int] = []

        z = self.draw(rng, rows, few)
        drawn = self._run(z, few, strict=True)
        # Most functions of one draw work on arrays too, and far quicker.
        self.broadcast = not node.vectorized and self._can_be_broadcast(z, few, drawn)
        mirrors = 1 - 2 * np.eye(min(self.width, MOST_MIRRORS), self.width)
        self.folded = [
            column
            for column, mirror in enumerate(mirrors)
            if alike(self.value(z * mirror, few), drawn)
        ]

    @property
    def one_to_one(self) -> bool:
        """Whether it has just as many coordinates as components."""
        return self.width == math.prod(self.node.shape)

    @override
    def value(self, z: Array, values: Values) -> Array:
        if self.is_whole:  # an infinite quantile would turn all the values into floats
            z = np.nan_to_num(z).clip(-FURTHEST, FURTHEST)
        if self.folded:  # to the matching quantiles of a half-normal
            z = z.copy()
            z[..., self.folded] = -special.ndtri(special.ndtr(-z[..., self.folded]) / 2)
        return self._run(z, values, self.broadcast)

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        # A case's value must follow from its own noise, however the others' is changed.
        z = WIDENED * self.draw(rng, rows, values)
        kept = rng.random(z.shape[:2]) < 0.5
        changed = np.where(kept[..., None], z, self.draw(rng, rows, values))
        changed[..., self.folded] *= -1
        first = self._run(z, values, strict=True)
        second = self._run(changed, values, self.broadcast, strict=True)
        return alike(first[kept], second[kept]) and self._draws_as_its_function(rng, rows, values)

    def _run(
        self, z: Array, values: Values, broadcast: bool = False, strict: bool = False
    ) -> Array:
        """What the function returns on this very noise: (rows, groups, *shape)."""
        call = self._call(len(z), values, broadcast)
        with np.errstate(all="ignore"):
            value = run_on_noise(call, self.draw_shapes, z.reshape(*call.cases, -1), strict)
        return value.reshape(*z.shape[:2], *self.node.shape)

    def _can_be_broadcast(self, z: Array, values: Values, singly: Array) -> bool:
        """Whether one call of all the cases gives the values that they get ``singly``.

        It is not halved if it fails, since arrays of one case pass through almost any function.
        """
        call = self._call(len(z), values, broadcast=True)._replace(divisible=False)
        with np.errstate(all="ignore"):
            together = run_on_noise(call, self.draw_shapes, z.reshape(*call.cases, -1))
        return alike(together.reshape(singly.shape), singly)


class Tabulated(NonCentred):
    """A scalar with no parents, whose noise cannot be traced, as the quantiles of many draws."""

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        many = simulator.draw(node, rng, math.ceil(TABULATION.draws / self.groups), draws).ravel()
        self.table = np.sort(many[np.isfinite(many)])

    @override
    def value(self, z: Array, values: Values) -> Array:
        share = special.ndtr(np.nan_to_num(z[..., 0]))
        return self.table[np.minimum(share * len(self.table), len(self.table) - 1).astype(int)]

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        # The table must be fine enough for these draws, and they must not crowd its ends.
        given = values[self.node.name].ravel()
        below = np.searchsorted(self.table, given, "left")
        not_above = np.searchsorted(self.table, given, "right")
        end = TABULATION.end_entries
        at_an_end = (not_above < end) | (below > len(self.table) - end)
        low, high = TABULATION.middle
        in_the_middle = np.quantile(not_above, high) - np.quantile(below, low)
        is_fine = in_the_middle >= TABULATION.fewest_in_the_middle
        return bool(at_an_end.mean() < TABULATION.most_at_an_end and is_fine)

    @override
    def _affordable_rows(self) -> int:
        return TABULATION.draws  # its test calls nothing


class FromSeed(NonCentred):
    """The last resort: its one coordinate seeds a call of the function for that row and group.

    Values are remembered, which saves most calls. It also holds a value still between moves where
    the function has a generator of its own, which no seed of ours repeats.
    """

    smooth = False

    def __init__(
        self, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> None:
        super().__init__(rng, simulator, node, draws)
        self.remembered: OrderedDict[bytes, Array] = OrderedDict()  # the least recently used first

    @override
    def on(self, simulator: Simulator) -> Self:
        other = super().on(simulator)
        other.remembered = OrderedDict()
        return other

    @override
    def value(self, z: Array, values: Values) -> Array:
        call = self._call(len(z), values)
        keys = _keys(z, call)
        seeds = np.ascontiguousarray(z, float).view(np.uint64).ravel().tolist()
        bits = _Reseeded()
        rng = np.random.Generator(bits)
        drawn = []
        errors = []
        with np.errstate(all="ignore"):
            for index, key, seed in zip(np.ndindex(call.cases), keys, seeds, strict=True):
                if key not in self.remembered:
                    bits.restart(seed)
                    try:
                        self.remembered[key] = _draw_one_case(rng, call, index)
                    except Raised as error:
                        self.remembered[key] = np.full(call.shape, np.nan)
                        errors.append((index, error))
                self.remembered.move_to_end(key)
                drawn.append(self.remembered[key])
        while len(self.remembered) > max(SEEDING.remembered, SEEDING.remembered_calls * len(keys)):
            self.remembered.popitem(last=False)
        call.record(np.isnan(drawn).reshape(*call.cases, -1).any(axis=-1), errors)
        return np.reshape(drawn, (*z.shape[:2], *self.node.shape))

    @override
    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        return self._draws_as_its_function(rng, rows, values)

    @override
    def _affordable_rows(self) -> int:
        return SEEDING.tested_cases // self.groups


class _Reseeded(np.random.PCG64):
    """A bit generator that takes a new seed ten times as fast as one is made."""

    def __init__(self) -> None:
        super().__init__(0)

    def restart(self, seed: int) -> None:
        """Go to the state that this seed stands for."""
        position = (seed + 1) * SEEDING.multiplier % (1 << 128)
        state: Any = {
            "bit_generator": "_Reseeded",
            "state": {"state": position, "inc": SEEDING.multiplier},
            "has_uint32": 0,
            "uinteger": 0,
        }
        self.state = state

    @override
    def spawn(self, n_children: int) -> list[np.random.PCG64]:  # type: ignore[override]
        # NumPy's children would come from the first seed, and not from the present one.
        return [np.random.PCG64(seed) for seed in self.random_raw(n_children).tolist()]


def _draw_one_case(rng: np.random.Generator, call: TracedCall, index: tuple[int, ...]) -> Array:
    case = call.part(tuple(slice(i, i + 1) for i in index))
    if not call.node.vectorized:
        _, case = next(case.singly())
    return case.shaped(case(rng)).reshape(call.shape)


def _keys(z: Array, call: TracedCall) -> list[bytes]:
    """For each case, the bytes of all that decides its value: its seed, group and parents."""
    count = math.prod(call.cases)
    groups = np.arange(count) % z.shape[1]
    columns = [z.reshape(count, 1), groups[:, None]]
    for name in call.node.parents:
        parent = call.parents[name]
        shape = call.cases + parent.shape[len(call.cases) :]
        columns.append(np.broadcast_to(parent, shape).reshape(count, -1))
    table = np.ascontiguousarray(np.concatenate(columns, axis=1, dtype=float))
    return table.view(f"V{table.itemsize * table.shape[1]}").ravel().tolist()
