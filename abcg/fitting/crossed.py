"""What a likelihood needs of data whose groups cross: that each row stands by itself.

All of a factor's levels move at once, so a row's density must not involve another row's level. A
learned likelihood sees one row at a time, so for that the rows must also be independent.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from abcg.errors import AbcgError
from abcg.graph import crossing, structure
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.rectangle import lengths
from abcg.likelihood.protocol import BoundLikelihood, Simulations, parent_names
from abcg.likelihood.table import RowTable
from abcg.tracing.closeness import close
from abcg.tracing.rows import some_rows

DRAWS = 6  # at which an exact likelihood is tried
SIGNIFICANT = 5.0  # sds; independent rows fail one of the dozen tests once in 100,000 times


def require_separable(
    rng: np.random.Generator, simulator: Simulator, node: Node, bound: BoundLikelihood, at: Values
) -> None:
    """Half of a plate's groups take another draw's values, which no other row may notice."""
    view, count = simulator.by_row, max(map(len, at.values()))
    values, other = (some_rows(at, rng.integers(count, size=DRAWS)) for _ in range(2))
    above, before = structure.sources(view.nodes, node.parents), bound(values)
    parameters = [own for own in view.of_kind("parameter") if own.name in above]
    for plate in dict.fromkeys(own.plate for own in parameters if own.plate):
        moved, changed = rng.random(view.count(plate)) < 0.5, dict(values)
        for own in (own for own in parameters if own.plate == plate):
            mask = moved.reshape(-1, *[1] * len(own.shape))
            changed[own.name] = np.where(mask, other[own.name], values[own.name])
        after, still = bound(changed), ~moved[view.enclosing(view.nodes[node.name].plate, plate)]
        if (still & np.isfinite(before + after) & ~close(before, after, 1)).any():
            raise _tied(simulator, node, f"a row depends on another row's {plate}")


def require_independent(
    rng: np.random.Generator, simulator: Simulator, node: Node, at: Values, count: int
) -> None:
    """It simulates the longest group twice ``count`` times, at the first of the draws ``at``."""
    group = lengths(simulator, node).argmax(axis=0, keepdims=True)
    part = simulator.restrict(node.plate, group) if node.plate else simulator
    own, length = part.nodes[node.name], lengths(simulator, node).max()
    at = part.known | part.select(at) if node.plate else at
    free = parent_names(part, own)
    held = {name: part.as_seen_by(own, name, at)[:1].repeat(count, axis=0) for name in free}
    held = {name: value[:, 0] if name in own.crossed else value for name, value in held.items()}
    # Each row gets a level of its own, so that a neighbour's can change alone.
    rows = np.arange(own.shape[-1])
    stand_ins = [
        Node(name, "parameter", name, own.plate, shape=value.shape[2:])
        for name, value in held.items()
    ]
    own = replace(own, crossed={n: rows[None] if n in free else i for n, i in own.crossed.items()})
    varied = dict(held)
    for name in (name for name in own.crossed if name in free):
        every = np.concatenate(part.value(name, at))
        varied[name] = held[name].copy()
        varied[name][:, 1::2] = every[rng.integers(len(every), size=(count, len(rows) // 2))]
    part = part.with_nodes([*stand_ins, own])

    def scores(parents: Values) -> Array:
        data = part.draw(own, rng, count, part.known | parents)[..., :length]
        return _scores(data.reshape(count, -1, length))

    first = scores(held)
    for s in (first, _scores(np.abs(first))):
        pairs = np.square(s.sum(axis=2)) - np.square(s).sum(axis=2)
        if _is_significant(pairs) or _is_significant((s[..., 1:] * s[..., :-1]).sum(axis=2)):
            raise _tied(simulator, node, "its rows are not independent given their parameters")
    second = scores(varied)
    for name in (name for name in own.crossed if name in free):
        for level in _scores(varied[name].reshape(count, len(rows), -1)[:, :length]).T:
            for beside in (
                np.roll(level.T, 1, 1),
                np.roll(level.T, -1, 1),
                level.T.sum(1)[:, None],
            ):
                if _is_significant((second * beside[:, None])[..., ::2].sum(axis=2)):
                    raise _tied(simulator, node, f"a row depends on another row's '{name}'")


def _scores(simulated: Array) -> Array:
    ranks = rankdata(np.nan_to_num(simulated), axis=0)
    return ranks - ranks.mean(axis=0)


def _is_significant(terms: Array) -> bool:
    """Whether the mean of some column, over the simulations, is not zero."""
    return bool((np.abs(terms.sum(axis=0)) > SIGNIFICANT * np.linalg.norm(terms, axis=0)).any())


def _tied(simulator: Simulator, node: Node, how: str) -> AbcgError:
    return AbcgError(
        f"'{node.name}' cannot have crossed groups ({crossing.described(node, simulator.nodes)}), "
        f"since {how}. Make what the rows share a parameter, or declare the crossed effect as one "
        "vector, with shape=, and index it by a column of numbers"
    )


class Splitter:
    """Turns simulations of groups into those of rows. One row stands for all that are alike."""

    def __init__(self, simulator: Simulator, node: Node) -> None:
        self.node, table = node, RowTable(simulator, node)
        self.first = np.flatnonzero(crossing.inside(node)[1] == 0)
        columns = [*table.covariates.values(), np.isnan(table.data)]
        keys = np.hstack(
            [np.unique(c[:, 0], axis=0, return_inverse=True)[1][:, None] for c in columns]
        )
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        self.alike = first[kind]

    def __call__(self, made: list[Simulations]) -> Iterator[Simulations]:
        """Their parents are (n, rows, components)."""
        parts, axis = [], 1 if self.node.recorded else -1
        for group, parents, results, near in made:
            n, rows = parents.shape[:2]
            owners = np.tile(self.alike[self.first[group] : self.first[group] + rows], n)
            results = np.moveaxis(np.expand_dims(results, axis + (axis > 0)), axis - (axis < 0), 1)
            parts.append(
                (owners, np.concatenate(parents), np.concatenate(results), near.repeat(rows))
            )
        if parts:
            owners, *columns = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(owners, kind="stable")
            for some in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                yield Simulations(int(owners[some[0]]), *(column[some] for column in columns))
