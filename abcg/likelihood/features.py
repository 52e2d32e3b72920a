"""What a row's density may depend on: its parents, its covariates and its place.

Each map is fitted once, and then applies to any table.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter

from abcg.errors import Unsuitable
from abcg.graph.node import Array
from abcg.graph.support import Support
from abcg.likelihood.table import RowTable

MOST_LEVELS = 40  # of a text column; each is a feature
NAMED_ROWS = 12  # in groups this short, each row may be a different quantity
FORGETTING = (0.6, 0.85, 0.96, 1.0)  # of the running means; the last forgets nothing
MARGIN = 0.5  # how far parents may leave the range simulated, as a share of it, before the wall
WALL = 200.0  # nats for a group that is a whole range beyond that
ROUNDING = 1e-9  # so little beyond a range is within it
OUTSIDE = 0.1  # the share of a group's draws that may lie beyond all its simulations


class ParentFeatures:
    """The parents as features: each value, and then its logarithm or logit where it has one."""

    def __init__(self, parents: Array, typical: Array) -> None:
        support = Support(parents)
        self.unit = support.open_unit & (support.high > 0.5)
        # Over a narrow range a logarithm is a line, and adds nothing.
        self.positive = self.unit | (support.positive & (support.high > 1.2 * support.low))
        self.centre, self.size = robust(self._raw(typical))
        features = self(parents)
        self.low, self.high = features.min(axis=0), features.max(axis=0)

    def __call__(self, parents: Array) -> Array:
        return ((self._raw(parents) - self.centre) / self.size).clip(-1e30, 1e30)

    def wall(self, features: Array) -> Array:
        """Where it has seen no simulation, a fit can be anything, and chains would exploit it."""
        return -WALL * np.maximum(self.beyond(features) - MARGIN, 0) ** 2

    def misses(self, features: Array, margin: float = 0.0) -> bool:
        """Whether some group's draws (draws, groups, features) lie where nothing was simulated."""
        return bool((self.beyond(features) > margin).mean(axis=0).max() > OUTSIDE)

    def beyond(self, features: Array) -> Array:
        """How far outside the range simulated, as a share of it, in the worst feature."""
        outside = np.maximum(self.low - features, features - self.high)
        return (outside / np.maximum(self.high - self.low, 1)).max(axis=-1)

    def _raw(self, parents: Array) -> Array:
        logs = np.where(self.positive, np.log(np.maximum(parents, 1e-300)), 0)
        if self.unit.any():
            logs = np.where(self.unit, special.logit(parents.clip(1e-300, 1 - 1e-16)), logs)
        return np.concatenate([parents, logs], axis=-1)


def robust(columns: Array) -> tuple[Array, Array]:
    """The centre and the sd of each column, by its quantiles."""
    low, centre, high = np.quantile(columns, [0.1, 0.5, 0.9], axis=0)
    size = np.where(high > low, (high - low) / 2.56, columns.std(axis=0))
    return centre, np.where(size > 0, size, 1)


class Standardiser:
    """Leaves out what is constant. An indicator keeps its zero, so that products stay few."""

    def __init__(self, seen: Array) -> None:
        self.varies = np.ptp(seen, axis=0) > 1e-9 * np.abs(seen).max(axis=0)
        self.constants, seen = seen[0, ~self.varies], seen[:, self.varies]
        self.indicator = np.isin(seen, (0, 1)).all(axis=0)
        self.centre = np.where(self.indicator, 0, seen.mean(axis=0))
        self.unit = np.where(self.indicator, 1, seen.std(axis=0))

    def __call__(self, features: Array, inside: Array) -> Array:
        return np.where(
            inside[..., None], (features[..., self.varies] - self.centre) / self.unit, 0
        )


class Context(NamedTuple):
    """What is known of a table's rows before any response: each is (groups, rows, columns)."""

    features: Array  # the covariates, then the place in the group
    covariates: int  # how many of those features
    counts: Array  # the covariates that might be numbers of trials
    numbers: Array  # those that might also be limits
    changing: Array  # the features of those that change within a group


class RowFeatures:
    """The covariates, their logarithms and each row's place, at the unit size of one table."""

    def __init__(self, table: RowTable) -> None:
        texts = {name: c for name, c in table.covariates.items() if c.dtype.kind == "U"}
        self.levels = {name: np.unique(column) for name, column in texts.items()}
        for name, levels in self.levels.items():
            if len(levels) > MOST_LEVELS:
                raise Unsuitable(f"the column '{name}' has {len(levels):,} different texts")
        self.summarised, self.rows_first = table.summarised, table.rows_first
        self.order_by = table.order_by
        numbers, inside, rows = self._numbers(table), table.inside, table.data.shape[1]
        seen = numbers[inside]
        self.whole = (seen % 1 == 0).all(axis=0) & (seen.max(axis=0) > 1)
        varied = np.array([len(np.unique(column)) > 2 for column in seen.T], bool)
        self.numeric = varied | ~np.isin(seen, (0, 1)).all(axis=0)
        self.logged = varied & (seen >= 0).all(axis=0)
        least = np.where(seen > 0, seen, np.inf).min(axis=0)
        self.knee = np.where((seen == 0).any(axis=0), least, 0)[self.logged]
        self.own = Standardiser(self._with_logarithms(seen))
        own = self.own(self._with_logarithms(numbers), inside)
        self.covariates = own.shape[-1]  # the first so many features
        self.named = np.arange(1, rows) if rows <= NAMED_ROWS else np.arange(2)
        self.changing = (np.diff(own, axis=1) * inside[:, 1:, None]).any(axis=(0, 1))
        self.place = Standardiser(self._places(own, table.lengths)[inside])

    def __call__(self, table: RowTable) -> Context:
        numbers, inside = self._numbers(table), table.inside
        with np.errstate(divide="ignore"):
            own = self._with_logarithms(numbers)
        unchanged = np.allclose(own[inside][:, ~self.own.varies], self.own.constants, atol=0)
        if not unchanged or not np.isfinite(own[inside]).all():
            what = "a covariate, or a group's size," if self.summarised else "a covariate"
            raise Unsuitable(
                f"{what} of '{table.node.name}' has a value that its likelihood never saw",
                "learn the likelihood on this table",
            )
        own = self.own(own, inside)
        place = self.place(self._places(own, table.lengths), inside)
        features, changing = np.concatenate([own, place], axis=-1), own[..., self.changing]
        return Context(
            features,
            self.covariates,
            numbers[..., self.whole],
            numbers[..., self.numeric],
            changing,
        )

    def _numbers(self, table: RowTable) -> Array:
        """(groups, rows, covariates), with text as indicators of all its values but one."""
        columns = [np.empty((table.groups, 1, 0))]
        for name, column in table.covariates.items():
            if name in self.levels:
                if len(new := np.setdiff1d(column, self.levels[name])):
                    raise Unsuitable(
                        f"the likelihood of '{table.node.name}' never saw {name} = '{new[0]}'",
                        "learn the likelihood on this table",
                    )
                column = column == self.levels[name][1:]
            columns.append(column.astype(float))
        rows = max(column.shape[1] for column in columns)
        wide = [np.broadcast_to(c, (table.groups, rows, c.shape[-1])) for c in columns]
        numbers = np.concatenate(wide, axis=-1)
        numbers = _of_whole_groups(numbers, table) if self.summarised else numbers
        return np.broadcast_to(numbers, (*table.inside.shape, numbers.shape[-1]))

    def _with_logarithms(self, numbers: Array) -> Array:
        logs = np.log(np.abs(numbers[..., self.logged]) + self.knee)
        return np.concatenate([numbers, logs], axis=-1)

    def _places(self, covariates: Array, lengths: Array) -> Array:
        """Where each row is in its group, and what the covariates were in the rows before it."""
        at = np.broadcast_to(np.arange(covariates.shape[1]), covariates.shape[:2])
        place = np.stack([at, np.log1p(at), np.log(lengths)[:, None] + 0 * at], axis=-1)
        changing = covariates[..., self.changing]
        change = np.diff(changing, axis=1, prepend=changing[:, :1])
        means = [running(changing, np.ones_like(changing), keep) for keep in FORGETTING[::3]]
        return np.concatenate([place, at[..., None] == self.named, change, *means], axis=-1)


def _of_whole_groups(covariates: Array, table: RowTable) -> Array:
    """What a summary may depend on: the group's size, and its covariates' means and sds."""
    node = table.node
    assert node.value is not None
    lengths = np.full(table.groups, node.shape[-1]) if node.lengths is None else node.lengths
    present = np.isfinite(node.value).reshape(len(lengths), -1).sum(axis=1)
    inside = (np.arange(covariates.shape[1]) < lengths[:, None])[..., None]
    moments = [f(covariates, axis=1, where=inside) for f in (np.mean, np.std)]
    return np.column_stack([*moments, np.maximum(present, 1)])[:, None]


def earlier(array: Array, lag: int = 1) -> Array:
    result = np.zeros_like(array)
    result[:, lag:] = array[:, : max(0, array.shape[1] - lag)]
    return result


def running(values: Array, present: Array, keep: float) -> Array:
    """A mean of the earlier rows whose weights fall by ``keep`` a row; zero if there are none."""
    total, weight = (earlier(lfilter([1], [1, -keep], a, axis=1)) for a in (values, present))
    return total / np.maximum(weight, 1e-9)
