"""What a row's density may depend on: its parents, its covariates and its place in its group.

A *feature* is such a number at about unit size, which regressions and networks need. Each map to
features is fitted once, and then applies to any table. A stored likelihood holds its maps, and its
density depends on the constants here that define features.
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.signal import lfilter

from abcg.errors import Unsuitable
from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.likelihood.table import RowTable

MOST_LEVELS = 40  # of a text column; each is a feature
NAMED_ROWS = 12  # in groups this short, each row may be a different quantity
FORGETTING = (0.6, 0.85, 0.96, 1.0)  # of the running means; the last forgets nothing
LEAST_RATIO = 1.2  # of a parent's ends; over a narrower range its logarithm is a line
LARGEST_FEATURE = 1e30  # which single precision can still hold
MARGIN = 0.5  # how far parents may leave the range simulated, as a share of it, before the wall
WALL = 200.0  # nats for a group that is a whole range beyond that
ROUNDING = 1e-9  # so little beyond a range is within it
OUTSIDE = 0.1  # the share of a group's draws that may lie beyond all its simulations
DECILES_APART = 2.56  # sds of a normal, from its first decile to its last


class ParentFeatures:
    """The parents as features: each value, and then its logarithm or logit, or zero for neither.

    ``parents`` (n, components) are all that were simulated. The ``typical`` ones set the units.
    """

    def __init__(self, parents: Array, typical: Array) -> None:
        support = Support(parents)
        self.unit = support.open_unit & (support.high > 0.5)
        self.positive = self.unit | (support.positive & (support.high > LEAST_RATIO * support.low))
        self.centre, self.size = robust(self._unscaled(typical))
        features = self(parents)
        self.low = features.min(axis=0)
        self.high = features.max(axis=0)

    def __call__(self, parents: Array) -> Array:
        """Map parents (..., components) to features (..., 2 × components)."""
        features = self._unscaled(parents)
        features -= self.centre
        features /= self.size
        return features.clip(-LARGEST_FEATURE, LARGEST_FEATURE, out=features)

    def wall(self, features: Array) -> Array:
        """Return a penalty on the log likelihood, which grows far outside the range simulated.

        A fit can be anything there, and chains would exploit it.
        """
        return -WALL * np.maximum(self.beyond(features) - MARGIN, 0) ** 2

    def misses(self, features: Array, margin: float = 0.0) -> bool:
        """Say whether some group's draws (draws, groups, features) lie beyond the simulations."""
        return bool((self.beyond(features) > margin).mean(axis=0).max() > OUTSIDE)

    def beyond(self, features: Array) -> Array:
        """Return how far the worst feature is outside the range simulated, as a share of it."""
        outside = np.maximum(self.low - features, features - self.high)
        return (outside / np.maximum(self.high - self.low, 1)).max(axis=-1)

    def _unscaled(self, parents: Array) -> Array:
        components = parents.shape[-1]
        features = np.zeros((*parents.shape[:-1], 2 * components))
        features[..., :components] = parents
        logs = features[..., components:]
        if self.positive.any():
            logs[..., self.positive] = np.log(np.maximum(parents[..., self.positive], 1e-300))
        if self.unit.any():
            logs[..., self.unit] = special.logit(parents[..., self.unit].clip(1e-300, 1 - 1e-16))
        return features


def robust(columns: Array) -> tuple[Array, Array]:
    """Estimate the centre and the sd of each column by its quantiles. A constant gets sd 1."""
    low, centre, high = np.quantile(columns, [0.1, 0.5, 0.9], axis=0)
    size = np.where(high > low, (high - low) / DECILES_APART, columns.std(axis=0))
    return centre, np.where(size > 0, size, 1)


class Standardiser:
    """Centres and scales columns as those that it has ``seen``, and leaves out constant ones.

    An indicator keeps its zero, so that a regression needs few products with it.
    """

    def __init__(self, seen: Array) -> None:
        self.varies = np.ptp(seen, axis=0) > ROUNDING * np.abs(seen).max(axis=0)
        self.constants = seen[0, ~self.varies]
        varying = seen[:, self.varies]
        self.indicator = np.isin(varying, (0, 1)).all(axis=0)
        self.centre = np.where(self.indicator, 0, varying.mean(axis=0))
        self.unit = np.where(self.indicator, 1, varying.std(axis=0))

    def __call__(self, columns: Array, inside: Array) -> Array:
        """Standardise (groups, rows, columns), with zeros in the rows that are not ``inside``."""
        features = (columns[..., self.varies] - self.centre) / self.unit
        return np.where(inside[..., None], features, 0)


class Context(NamedTuple):
    """What is known of a table's rows before any response. Arrays are (groups, rows, columns)."""

    features: Array  # of the covariates, then of the place in the group
    covariates: int  # how many of those are the covariates'
    counts: Array  # the unscaled covariates that are whole numbers
    numbers: Array  # those that might be limits or numbers of trials
    changing: Array  # the features of the covariates that change within a group


class RowFeatures:
    """The covariates, their logarithms and each row's place, at the unit size of one table.

    ``schema.py`` says what each attribute holds.
    """

    def __init__(self, table: RowTable) -> None:
        texts = {name: c for name, c in table.covariates.items() if c.dtype.kind == "U"}
        self.levels = {name: np.unique(column) for name, column in texts.items()}
        for name, levels in self.levels.items():
            if len(levels) > MOST_LEVELS:
                raise Unsuitable(f"the column '{name}' has {len(levels):,} different texts")
        self.summarised = table.summarised
        self.rows_first = table.rows_first
        self.order_by = table.order_by

        inside = table.inside
        numbers = self._numbers(table)
        seen = numbers[inside]
        self.whole = (seen % 1 == 0).all(axis=0) & (seen.max(axis=0) > 1)
        varied = np.array([len(np.unique(column)) > 2 for column in seen.T], bool)
        self.numeric = varied | ~np.isin(seen, (0, 1)).all(axis=0)
        self.logged = varied & (seen >= 0).all(axis=0)
        least_positive = np.where(seen > 0, seen, np.inf).min(axis=0)
        self.knee = np.where((seen == 0).any(axis=0), least_positive, 0)[self.logged]
        self.of_covariates = Standardiser(self._with_logarithms(seen))

        covariates = self.of_covariates(self._with_logarithms(numbers), inside)
        rows = table.data.shape[1]
        self.covariates = covariates.shape[-1]
        self.named = np.arange(1, rows) if rows <= NAMED_ROWS else np.arange(2)
        self.changing = (np.diff(covariates, axis=1) * inside[:, 1:, None]).any(axis=(0, 1))
        self.place = Standardiser(self._places(covariates, table.lengths)[inside])

    def __call__(self, table: RowTable) -> Context:
        """Return the context of a table's rows. Raises ``Unsuitable`` if it cannot be scored."""
        inside = table.inside
        numbers = self._numbers(table)
        with np.errstate(divide="ignore"):
            unscaled = self._with_logarithms(numbers)
        scaling = self.of_covariates
        unchanged = np.allclose(unscaled[inside][:, ~scaling.varies], scaling.constants, atol=0)
        if not unchanged or not np.isfinite(unscaled[inside]).all():
            what = "a covariate, or a group's size," if self.summarised else "a covariate"
            raise Unsuitable(
                f"{what} of '{table.node.name}' has a value that its likelihood never saw",
                "learn the likelihood on this table",
            )
        covariates = scaling(unscaled, inside)
        place = self.place(self._places(covariates, table.lengths), inside)
        return Context(
            features=np.concatenate([covariates, place], axis=-1),
            covariates=self.covariates,
            counts=numbers[..., self.whole],
            numbers=numbers[..., self.numeric],
            changing=covariates[..., self.changing],
        )

    def _numbers(self, table: RowTable) -> Array:
        """Return (groups, rows, covariates), with text as indicators of all its values but one."""
        columns = [np.empty((table.groups, 1, 0))]
        for name, column in table.covariates.items():
            if name in self.levels:
                unseen = np.setdiff1d(column, self.levels[name])
                if len(unseen):
                    raise Unsuitable(
                        f"the likelihood of '{table.node.name}' never saw {name} = '{unseen[0]}'",
                        "learn the likelihood on this table",
                    )
                column = column == self.levels[name][1:]
            columns.append(column.astype(float))
        rows = max(column.shape[1] for column in columns)
        by_row = [np.broadcast_to(c, (table.groups, rows, c.shape[-1])) for c in columns]
        numbers = np.concatenate(by_row, axis=-1)
        if self.summarised:
            numbers = _of_whole_groups(numbers, table)
        return np.broadcast_to(numbers, (*table.inside.shape, numbers.shape[-1]))

    def _with_logarithms(self, numbers: Array) -> Array:
        logs = np.log(np.abs(numbers[..., self.logged]) + self.knee)
        return np.concatenate([numbers, logs], axis=-1)

    def _places(self, covariates: Array, lengths: Array) -> Array:
        """Say where each row is in its group, and what the covariates were in earlier rows."""
        row = np.broadcast_to(np.arange(covariates.shape[1]), covariates.shape[:2])
        log_length = np.broadcast_to(np.log(lengths)[:, None], row.shape)
        place = np.stack([row, np.log1p(row), log_length], axis=-1)
        changing = covariates[..., self.changing]
        change = np.diff(changing, axis=1, prepend=changing[:, :1])
        shortest_and_longest = (FORGETTING[0], FORGETTING[-1])
        means = [running(changing, np.ones_like(changing), keep) for keep in shortest_and_longest]
        return np.concatenate([place, row[..., None] == self.named, change, *means], axis=-1)


def _of_whole_groups(covariates: Array, table: RowTable) -> Array:
    """Return what a summary may depend on: its covariates' means and sds, and the group's size."""
    node = table.node
    assert node.value is not None
    lengths = np.full(table.groups, node.shape[-1]) if node.lengths is None else node.lengths
    present = np.isfinite(node.value).reshape(len(lengths), -1).sum(axis=1)
    inside = (np.arange(covariates.shape[1]) < lengths[:, None])[..., None]
    means = np.mean(covariates, axis=1, where=inside)
    sds = np.std(covariates, axis=1, where=inside)
    return np.column_stack([means, sds, np.maximum(present, 1)])[:, None]


def earlier(array: Array, lag: int = 1) -> Array:
    """Give each row of (n, rows, ...) the value so many rows before it, or zero."""
    result = np.zeros_like(array)
    result[:, lag:] = array[:, : max(0, array.shape[1] - lag)]
    return result


def running(values: Array, present: Array, keep: float) -> Array:
    """Give each row a mean of the earlier ones, whose weights fall by ``keep`` a row, or zero."""
    total, weight = (earlier(lfilter([1], [1, -keep], a, axis=1)) for a in (values, present))
    return total / np.maximum(weight, 1e-9)
