"""What an emulator is fitted to, and what it is applied to."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy import special

from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.table import RowTable

# Takes the parents (draws, groups, components), and gives a number for each row: (draws, rows).
Predictor = Callable[[Array], Array]


class Rows:
    """The rows of a table that hold data, one after another: row ``row`` of the group ``owner``.

    Groups with the same length and covariates have one *pattern*, and so one function of their
    parents. ``patterns`` has a digest for each group.
    """

    def __init__(
        self, simulator: Simulator, node: Node, features: RowFeatures | None = None
    ) -> None:
        assert node.value is not None
        if len(node.shape) > 1 and not node.has_response_axis:  # each value of a matrix is a row
            value = node.value.reshape(len(node.value), -1)
            node = replace(node, shape=value.shape[1:], value=value, lengths=None)
        self.table = table = RowTable(simulator, node)
        self.features = features or RowFeatures(table)
        self.context = self.features(table)
        self.present = np.asarray(np.isfinite(table.data).any(axis=2))
        self.owner, self.row = np.nonzero(self.present)
        self.data = table.data if node.has_response_axis else table.data[..., 0]
        self.patterns = []
        for group, length in enumerate(table.lengths.tolist()):
            own = [column[group, :length].tolist() for column in table.covariates.values()]
            self.patterns.append(hashlib.sha256(repr((length, own)).encode()).hexdigest()[:16])


class Records(NamedTuple):
    """Simulations that worked, oldest first."""

    groups: Array  # (n,)
    parents: Array  # (n, components)
    numbers: Array  # (n, rows, k), or (n, rows) for one of them; NaN beyond a group's length
    rounds: Array  # (n,)
    near: Array  # (n,)

    def where(self, kept: Array | slice) -> "Records":
        return Records(*(part[kept] for part in self))

    def of_number(self, k: int) -> "Records":
        return self._replace(numbers=self.numbers[..., k])

    def by_pattern(self, rows: Rows) -> dict[str, Array]:
        """The indices of each pattern's simulations."""
        keys, index = np.unique(np.array(rows.patterns)[self.groups], return_inverse=True)
        own = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
        return dict(zip(keys.tolist(), own, strict=False))


class Emulator(Protocol):
    """One number of every row, as a function of the parents."""

    @property
    def by_pattern(self) -> bool:
        """Whether it knows only the patterns that were simulated."""

    def bind(self, rows: Rows) -> Predictor: ...


def predict(predictor: Predictor, rows: Rows, records: Records) -> Array:
    """At the parents of some simulations: (n, rows), with NaN where their group has no data."""
    turn = rank_in_group(records.groups)
    parents = np.empty((turn.max() + 1, rows.table.groups, records.parents.shape[1]))
    parents[:], parents[turn, records.groups] = records.parents[0], records.parents
    found = np.full((len(parents), *rows.present.shape), np.nan)
    found[:, rows.owner, rows.row] = predictor(parents)
    return found[turn, records.groups]


def rank_in_group(groups: Array) -> Array:
    """For each simulation, how many later ones its group has."""
    order = np.argsort(groups, kind="stable")
    rank = np.empty(len(groups), int)
    rank[order] = (
        np.searchsorted(groups[order], groups[order], "right") - np.arange(len(groups)) - 1
    )
    return rank


class Link(NamedTuple):
    """The scale of a regression. The inverse sinh is a line within ``knee``, and a log beyond."""

    name: Literal["identity", "log", "logit", "asinh"]
    knee: float = 1.0
    limits: tuple[float, float] | None = None  # of the number, which a regression might overstep

    def __call__(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return LINKS[self.name][0](y / self.knee)

    def inverse(self, x: Array) -> Array:
        with np.errstate(over="ignore"):
            y = LINKS[self.name][1](x) * self.knee
        return y.clip(*self.limits) if self.limits else y


LINKS: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {
    "identity": (np.asarray, np.asarray),
    "log": (np.log, np.exp),
    "logit": (special.logit, special.expit),
    "asinh": (np.arcsinh, np.sinh),
}
