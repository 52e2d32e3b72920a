"""Priors whose coordinates are standard normal, and whose value is a function of them."""

import math
from collections import OrderedDict

import numpy as np
from scipy import special, stats

from abcg.errors import Untraceable
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Values, flat
from abcg.tracing.calls import Call
from abcg.tracing.closeness import alike
from abcg.tracing.priors import noise
from abcg.tracing.priors.form import CASES_SINGLY, Prior

DIFFERENT = 1e-7  # the p-value below which two samples are not of one distribution
WIDENED = 2.5  # noise is also tried at this sd, since the data may pull it far into a tail
MOST_MIRRORS = 32  # coordinates that are tried for a symmetry
TABLE, FEWEST_ENTRIES = 100_000, 100  # draws in a table, and those that a posterior must span
FURTHEST = 7.5  # sds of noise, beyond which a probability rounds to one
REMEMBERED = 1 << 16  # values of seeds
ODD = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2¹²⁸ over the golden ratio, which spreads a seed's bits


class NonCentred(Prior):
    centred = False

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array:
        return rng.standard_normal((rows, self.groups, self.width))

    def log_density(self, z: Array, values: Values) -> Array:
        return -0.5 * (np.square(z).sum(axis=-1) + self.width * math.log(2 * math.pi))

    def _draws_alike(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """By Kolmogorov and Smirnov's test, on the first group."""
        ours = self.value(self.draw(rng, rows, values), values)
        own = self.simulator.draw(self.node, rng, rows, values)
        first = [np.nan_to_num(flat(v)[:, 0].astype(np.float32)) for v in (own, ours)]
        return bool(np.min(stats.ks_2samp(*first, method="asymp").pvalue) > DIFFERENT)


class FromNoise(NonCentred):
    """Its coordinates are all that its function draws."""

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        node, (rows, few) = self.node, self._few(rng, draws)
        self.layouts = noise.find_layouts(rng, self._call(rows, few)) or []
        self.width = sum(layout.width for layout in self.layouts)
        if not self.width:
            raise Untraceable(f"the function of '{node.name}' draws nothing from rng")
        self.folded: list[int] = []
        self.whole = draws[node.name].dtype.kind != "f"
        z = self.draw(rng, rows, few)
        drawn = self._value(z, few, strict=True)
        # Most functions of one draw work on arrays too, and far quicker.
        self.spread = not node.vectorized and self._spreads(z, few, drawn)
        # After abs(), a noise and its opposite give one value, and only the positive is used.
        mirrors = 1 - 2 * np.eye(min(self.width, MOST_MIRRORS), self.width)
        self.folded = [i for i, m in enumerate(mirrors) if alike(self.value(z * m, few), drawn)]

    def _spreads(self, z: Array, values: Values, singly: Array) -> bool:
        """Whether one call of all the cases gives the values that they get ``singly``.

        It is not halved if it fails, since arrays of one case pass through almost any function.
        """
        call = self._call(len(z), values, spread=True)._replace(divisible=False)
        with np.errstate(all="ignore"):
            together = noise.evaluate(call, self.layouts, z.reshape(*call.cases, -1))
        return alike(together.reshape(singly.shape), singly)

    @property
    def one_to_one(self) -> bool:
        """Whether it has no more coordinates than values."""
        return self.width == math.prod(self.node.shape)

    def value(self, z: Array, values: Values) -> Array:
        if self.whole:  # an infinite quantile would turn all the values into floats
            z = np.nan_to_num(z).clip(-FURTHEST, FURTHEST)
        if self.folded:
            z = z.copy()
            z[..., self.folded] = -special.ndtri(special.ndtr(-z[..., self.folded]) / 2)
        return self._value(z, values, self.spread)

    def _value(self, z: Array, values: Values, spread: bool = False, strict: bool = False) -> Array:
        call = self._call(len(z), values, spread)
        with np.errstate(all="ignore"):
            value = noise.evaluate(call, self.layouts, z.reshape(*call.cases, -1), strict)
        return value.reshape(*z.shape[:2], *self.node.shape)

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """A case's value must follow from its own noise, however the others' is changed."""
        z = WIDENED * self.draw(rng, rows, values)
        kept = rng.random(z.shape[:2]) < 0.5
        changed = np.where(kept[..., None], z, self.draw(rng, rows, values))
        changed[..., self.folded] *= -1
        first = self._value(z, values, strict=True)
        second = self._value(changed, values, self.spread, strict=True)
        return alike(first[kept], second[kept]) and self._draws_alike(rng, rows, values)


class Tabulated(NonCentred):
    """A scalar with no parents, as the quantiles of many draws. Its noise cannot be traced."""

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        many = self.simulator.draw(self.node, rng, -(-TABLE // self.groups), draws).ravel()
        self.table = np.sort(many[np.isfinite(many)])

    def value(self, z: Array, values: Values) -> Array:
        share = special.ndtr(np.nan_to_num(z[..., 0]))
        return self.table[np.minimum(share * len(self.table), len(self.table) - 1).astype(int)]

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        """The table must be fine enough for these draws, and they must not crowd its ends."""
        own = values[self.node.name].ravel()
        below, through = (np.searchsorted(self.table, own, side) for side in ("left", "right"))
        at_an_end = (through < FEWEST_ENTRIES) | (below > len(self.table) - FEWEST_ENTRIES)
        span = np.quantile(through, 0.6) - np.quantile(below, 0.4)
        return bool(at_an_end.mean() < 0.05 and span >= FEWEST_ENTRIES / 5)

    def _affordable(self) -> int:
        return TABLE  # its check calls nothing


class FromSeed(NonCentred):
    """The last resort: its one coordinate seeds a call of the function for that row and group.

    Values are remembered, which saves most calls. It also holds a value still between moves where
    the function has a generator of its own, which no seed of ours repeats.
    """

    smooth = False

    def _find(self, rng: np.random.Generator, draws: Values) -> None:
        self.remembered: OrderedDict[bytes, Array] = OrderedDict()

    def value(self, z: Array, values: Values) -> Array:
        call = self._call(len(z), values)
        keys, rng = _keys(z, call), np.random.Generator(_Reseeded())
        seeds = np.ascontiguousarray(z, float).view(np.uint64).ravel().tolist()
        found, errors, remembered = [], [], self.remembered
        with np.errstate(all="ignore"):
            for index, key, seed in zip(np.ndindex(call.cases), keys, seeds, strict=True):
                if key not in remembered:
                    try:
                        remembered[key] = _one(call, index, rng, seed)
                    except Raised as error:
                        remembered[key] = np.full(call.shape, np.nan)
                        errors.append((index, error))
                remembered.move_to_end(key)
                found.append(remembered[key])
        while len(remembered) > max(REMEMBERED, 8 * len(keys)):
            remembered.popitem(last=False)
        call.record(np.isnan(found).reshape(*call.cases, -1).any(axis=-1), errors)
        return np.reshape(found, (*z.shape[:2], *self.node.shape))

    def _holds(self, rng: np.random.Generator, rows: int, values: Values) -> bool:
        return self._draws_alike(rng, rows, values)

    def _affordable(self) -> int:
        return 4 * CASES_SINGLY // self.groups


class _Reseeded(np.random.PCG64):
    """Takes a new seed ten times as fast as a generator is made."""

    def __init__(self) -> None:
        super().__init__(0)

    def restart(self, seed: int) -> None:
        state = {"state": (seed + 1) * ODD % (1 << 128), "inc": ODD}
        self.state = {"bit_generator": "_Reseeded", "state": state, "has_uint32": 0, "uinteger": 0}  # type: ignore[typeddict-item]

    def spawn(self, n_children: int) -> list[np.random.PCG64]:  # type: ignore[override]
        return [np.random.PCG64(seed) for seed in self.random_raw(n_children).tolist()]


def _one(call: Call, index: tuple[int, ...], rng: np.random.Generator, seed: int) -> Array:
    some = call.part(tuple(slice(i, i + 1) for i in index))
    some = some if call.node.vectorized else next(some.singly())[1]
    rng.bit_generator.restart(seed)  # type: ignore[attr-defined]
    return some.shaped(some(rng)).reshape(call.shape)


def _keys(z: Array, call: Call) -> list[bytes]:
    """For each case, its seed, its group and its parents."""
    lead, count = len(call.cases), math.prod(call.cases)
    columns = [z.reshape(count, 1), (np.arange(count) % z.shape[1])[:, None]]
    for name in call.node.parents:
        parent = call.parents[name]
        columns.append(np.broadcast_to(parent, call.cases + parent.shape[lead:]).reshape(count, -1))
    table = np.concatenate(columns, axis=1, dtype=float)
    return np.ascontiguousarray(table).view(f"V{8 * table.shape[1]}").ravel().tolist()
