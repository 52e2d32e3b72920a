"""Data and simulations as *cases*: one for each row, with all that the row may depend on.

Here a group's data are (rows, responses), with NaN where one is missing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from abcg.blocks.match import Match
from abcg.errors import Unsuitable
from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary

MOST_RESPONSES = 16  # each has a density of its own to learn
MOST_LEVELS = 40  # of a text column; each is a feature
NAMED_ROWS = 12  # in groups this short, each row may be a different quantity
LAGS, SHARED_LAGS = 8, 2  # of the response itself, and of each other response
FORGETTING = (0.6, 0.85, 0.96, 1.0)  # of the running means; the last forgets nothing


class Simulated(NamedTuple):
    """Simulations of groups of one length."""

    groups: Array  # (n,)
    inputs: Array  # (n, inputs): the values of the node's parents
    data: Array  # (n, rows, responses)
    round: Array  # (n,)
    near: Array  # (n,): whether it was made at a posterior draw, or close to one

    def where(self, kept: Array) -> "Simulated":
        return Simulated(*(part[kept] for part in self))


@dataclass(frozen=True, eq=False)
class Cases:
    """The rows at which one response is present."""

    inputs: Array  # (simulations, features of the parents)
    owner: Array  # (cases,): the simulation of each
    context: Array  # (cases, features): covariates, then the place in the group, then the past
    counts: Array  # (cases, covariates that might be numbers of trials)
    y: Array

    def where(self, kept: Array) -> "Cases":
        parts = {name: vars(self)[name][kept] for name in ("owner", "context", "counts", "y")}
        return replace(self, **parts)


class Layout:
    """How one observed node, or its ``summaries`` if it has any, is laid out in rows."""

    def __init__(self, simulator: Simulator, node: Node, summaries: Sequence[Summary]) -> None:
        self.simulator, self.node, self.groups = simulator, node, simulator.count(node.plate)
        self.parents = [name for name in node.parents if simulator.nodes[name].kind != "covariate"]
        assert node.value is not None
        lengths = np.full(self.groups, node.shape[-1]) if node.lengths is None else node.lengths
        # In a matrix, the rows are on the longer axis, unless the last is known to hold them.
        self._rows_last = bool(summaries) or node.several or node.lengths is not None
        self._summarised, self._shape = bool(summaries), node.shape
        covariates = self._covariates(lengths)
        if summaries:
            parts = Match(simulator, node, summaries, None).target(simulator.known)
            empty = np.isfinite(flat(node.value[None])[0]).sum(axis=-1) == 0
            self.data = self.as_rows(np.where(empty[:, None], np.nan, np.concatenate(parts, -1)[0]))
            covariates, lengths = _of_whole_groups(covariates, lengths, node), np.ones_like(lengths)
        else:
            self.data = self.as_rows(node.value)
            lengths = np.full(self.groups, self.data.shape[1]) if node.lengths is None else lengths
        self.lengths, self.responses = lengths, self.data.shape[-1]
        if self.responses > MOST_RESPONSES:
            raise Unsuitable(
                f"each row of '{node.name}' has {self.responses} values, and it can learn "
                f"{MOST_RESPONSES}",
                "give those data a smaller summary",
            )
        covariates = np.broadcast_to(covariates, (*self.data.shape[:2], covariates.shape[-1]))
        inside = np.arange(self.data.shape[1]) < lengths[:, None]
        whole = (covariates[inside] % 1 == 0).all(axis=0) & (covariates[inside].max(axis=0) > 1)
        self.counts = covariates[..., whole]
        own = _standardised(_with_logarithms(covariates, inside), inside)
        self.covariates = own.shape[-1]  # the first so many features of the context
        self.fixed = np.concatenate([own, _standardised(_places(own, lengths), inside)], axis=-1)

    def as_rows(self, data: Array) -> Array:
        """(n, *a group's shape) as (n, rows, responses)."""
        if self._summarised:
            return data[:, None].astype(float)
        if not self._rows_last and len(self._shape) > 1 and self._shape[0] > self._shape[-1]:
            return data.reshape(len(data), self._shape[0], -1).astype(float)
        return data.reshape(len(data), -1, data.shape[-1]).swapaxes(1, 2).astype(float)

    def inputs(self, values: Values) -> Array:
        """The parents as each group sees them: (rows, groups, inputs)."""
        parts = [flat(self.simulator.beside(self.node, name, values)) for name in self.parents]
        rows = max(map(len, parts))
        return np.concatenate(
            [np.broadcast_to(p, (rows, *p.shape[1:])) for p in parts], -1, dtype=float
        )

    def observed(self) -> list[Simulated]:
        """The data themselves, by length. They have no inputs."""
        found = []
        for length in np.unique(self.lengths):
            own = np.flatnonzero(self.lengths == length)
            found.append(Simulated(own, own, self.data[own, :length], own, own))
        return found

    def _covariates(self, lengths: Array) -> Array:
        """(groups, rows or 1, covariates), with text as indicators of all its values but one."""
        node, columns = self.node, [np.empty((self.groups, 1, 0))]
        for name in node.inputs:
            if name in self.parents:
                continue
            value = self.simulator.beside(node, name, self.simulator.known)[0]
            by_row = node.rows is not None and name in node.columns
            # In a model on arrays, a covariate as long as the data belongs to their rows.
            by_row |= len(node.shape) == 1 and value.shape[1:] == node.shape
            value = value[..., None] if by_row else value.reshape(self.groups, 1, -1)
            if value.dtype.kind == "U":
                if len(levels := np.unique(value)) > MOST_LEVELS:
                    raise Unsuitable(f"the column '{name}' has {len(levels):,} different texts")
                value = value == levels[1:]
            columns.append(value.astype(float))
        rows = max(column.shape[1] for column in columns)
        wide = [np.broadcast_to(c, (self.groups, rows, c.shape[-1])) for c in columns]
        return np.concatenate(wide, axis=-1)


def _of_whole_groups(covariates: Array, lengths: Array, node: Node) -> Array:
    """What a summary may depend on: the group's size, and its covariates' means and sds."""
    assert node.value is not None
    present = np.isfinite(node.value).reshape(len(lengths), -1).sum(axis=1)
    inside = (np.arange(covariates.shape[1]) < lengths[:, None])[..., None]
    moments = [f(covariates, axis=1, where=inside) for f in (np.mean, np.std)]
    return np.column_stack([*moments, np.maximum(present, 1)])[:, None]


def _with_logarithms(covariates: Array, inside: Array) -> Array:
    seen = covariates[inside]
    varied = np.array([len(np.unique(column)) > 2 for column in seen.T], bool)
    wide = varied & (seen >= 0).all(axis=0)
    least = np.where(seen > 0, seen, np.inf).min(axis=0)
    knee = np.where((seen == 0).any(axis=0), least, 0)
    return np.concatenate([covariates, np.log(np.abs(covariates[..., wide]) + knee[wide])], axis=-1)


def _places(covariates: Array, lengths: Array) -> Array:
    """Where each row is in its group, and what the covariates were in the rows before it."""
    groups, rows, _ = covariates.shape
    at = np.broadcast_to(np.arange(rows), (groups, rows))
    named = [at == row for row in range(1, rows)] if rows <= NAMED_ROWS else [at == 0, at == 1]
    place = np.stack([at, np.log1p(at), np.log(lengths)[:, None] + 0 * at, *named], axis=-1)
    inside = (at < lengths[:, None])[..., None]
    changing = covariates[..., (np.diff(covariates, axis=1) * inside[:, 1:]).any(axis=(0, 1))]
    change = np.diff(changing, axis=1, prepend=changing[:, :1])
    means = [_running(changing, np.ones_like(changing), keep) for keep in FORGETTING[::3]]
    return np.concatenate([place, change, *means], axis=-1)


def _standardised(features: Array, inside: Array) -> Array:
    """Without those that are constant. An indicator keeps its zero, so that products stay few."""
    seen = features[inside]
    varies = np.ptp(seen, axis=0) > 1e-9 * np.abs(seen).max(axis=0)
    features, seen = features[..., varies], seen[:, varies]
    indicator = np.isin(seen, (0, 1)).all(axis=0)
    centre, unit = (
        np.where(indicator, 0, seen.mean(axis=0)),
        np.where(indicator, 1, seen.std(axis=0)),
    )
    return np.where(inside[..., None], (features - centre) / unit, 0)


def _earlier(array: Array, lag: int = 1) -> Array:
    result = np.zeros_like(array)
    result[:, lag:] = array[:, : max(0, array.shape[1] - lag)]
    return result


def _running(values: Array, present: Array, keep: float) -> Array:
    """A mean of the earlier rows whose weights fall by ``keep`` a row; zero if there are none."""
    total, weight = (_earlier(lfilter([1], [1, -keep], a, axis=1)) for a in (values, present))
    return total / np.maximum(weight, 1e-9)


def same_row(scaled: Array, response: int, gaps: bool) -> Array:
    """The responses before this one, which it may always depend on."""
    before = scaled[..., :response]
    return np.concatenate([np.nan_to_num(before), *[np.isnan(before)] * gaps], axis=-1)


def past(scaled: Array, plain: Array, response: int, gaps: bool) -> Array:
    """What a row may remember. Both arrays are (n, rows, responses), near unit size.

    ``scaled`` is on the scale of the densities; ``plain`` is proportional to the data, since a
    total so far, such as that of the infected, often matters.
    """
    present = np.isfinite(scaled)
    scaled, plain = np.where(present, scaled, 0), np.where(present, plain, 0)
    own, seen = scaled[..., response, None], present[..., response, None].astype(float)
    parts = [_earlier(own, lag) for lag in range(SHARED_LAGS + 1, LAGS + 1)]
    parts += [_earlier(scaled, lag) for lag in range(1, SHARED_LAGS + 1)]
    parts += [_earlier(~present, lag) for lag in range(1, SHARED_LAGS + 1)] * gaps
    parts += [_running(own, seen, keep) for keep in FORGETTING]
    jumps = np.abs(own - _earlier(own)) * seen * _earlier(seen)
    parts += [_running(jumps, seen * _earlier(seen), keep) for keep in FORGETTING[1::2]]
    parts += [_earlier(plain), _earlier(plain).cumsum(axis=1)]
    return np.concatenate(parts, axis=-1)
