"""What a likelihood needs of data whose groups cross: that each row stands by itself.

All of a factor's levels move at once, so a row's density must not involve another row's level. A
learned likelihood sees one row at a time, so for that the rows must also be independent. This
module tests both, and cuts simulations of whole groups into those of single rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from abcg.errors import AbcgError
from abcg.fitting.tasks import Outcome, simulations_of
from abcg.graph import crossing, structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import lengths
from abcg.likelihood.learned.learner import FINAL_EXAMPLES
from abcg.likelihood.parents import parent_names
from abcg.likelihood.protocol import BoundLikelihood, Simulations
from abcg.likelihood.table import RowTable
from abcg.simulation.groups import GroupSimulator
from abcg.tracing.closeness import close
from abcg.tracing.rows import some_rows

DRAWS = 6  # at which an exact likelihood is tried
SIGNIFICANT = 5.0  # sds; independent rows fail one of the dozen tests once in 100,000 times
# Simulated values that are kept of a whole budget. A learner drops those far from the posterior.
MOST_KEPT = 4 * FINAL_EXAMPLES // 3
VALUES_AT_ONCE = 100_000  # simulated ones, whose rows are given their parents together


def require_separable(
    rng: np.random.Generator, simulator: Simulator, node: Node, bound: BoundLikelihood, at: Values
) -> None:
    """Refuse an exact likelihood in which a row depends on another row's level.

    For each plate, half of the groups take the values of another of the draws ``at``. The density
    of the rows in the other half must stay as it was.
    """
    by_row = simulator.by_row
    draws = max(map(len, at.values()))
    values = some_rows(at, rng.integers(draws, size=DRAWS))
    others = some_rows(at, rng.integers(draws, size=DRAWS))
    before = bound(values)
    ancestors = structure.sources(by_row.nodes, node.parents)
    parameters = [each for each in by_row.of_kind("parameter") if each.name in ancestors]
    for plate in dict.fromkeys(parameter.plate for parameter in parameters if parameter.plate):
        moves = rng.random(by_row.count(plate)) < 0.5
        changed = dict(values)
        for parameter in (each for each in parameters if each.plate == plate):
            mask = moves.reshape(-1, *[1] * len(parameter.shape))
            name = parameter.name
            changed[name] = np.where(mask, others[name], values[name])
        after = bound(changed)
        row_stays = ~moves[by_row.enclosing(by_row.nodes[node.name].plate, plate)]
        if (row_stays & np.isfinite(before + after) & ~close(before, after, 1)).any():
            raise _tied(simulator, node, f"a row depends on another row's {plate}")


def require_independent(
    rng: np.random.Generator, simulator: Simulator, node: Node, at: Values, count: int
) -> None:
    """Refuse a simulator whose rows depend on one another, or on one another's levels.

    The longest group is simulated ``count`` times at the first of the draws ``at``, to see whether
    its rows are correlated. It is then simulated as often with new levels in its odd rows, to see
    whether the even rows respond.
    """
    group = _LongestGroup(simulator, node, at, count)
    varied = group.with_odd_rows_varied(rng)

    ranks = group.simulated_ranks(rng, group.held)
    # Ranks of the ranks' sizes show rows that share only their spread.
    if _rows_are_correlated(ranks) or _rows_are_correlated(_centred_ranks(np.abs(ranks))):
        raise _tied(simulator, node, "its rows are not independent given their parameters")

    ranks = group.simulated_ranks(rng, varied)
    for name in group.crossed_parents:
        levels = varied[name].reshape(count, group.rows, -1)[:, : group.length]
        for component in np.moveaxis(_centred_ranks(levels), -1, 0):
            if _even_rows_respond(ranks, component):
                raise _tied(simulator, node, f"a row depends on another row's '{name}'")


class _LongestGroup:
    """The longest group of a node, as a model in which each row has a level of its own.

    A neighbour's level can then change alone. ``held`` has the node's parents at the first of the
    draws, repeated ``count`` times.
    """

    def __init__(self, simulator: Simulator, node: Node, at: Values, count: int) -> None:
        by_group = lengths(simulator, node)
        part = simulator
        if node.plate:
            part = simulator.restrict(node.plate, by_group.argmax(axis=0, keepdims=True))
            at = part.known | part.select(at)
        node = part.nodes[node.name]
        parents = parent_names(part, node)
        self.count = count
        self.length = by_group.max()
        self.rows = node.shape[-1]
        self.crossed_parents = [name for name in node.crossed if name in parents]
        # Every level of a crossed parent, in every draw.
        self._levels = {name: np.concatenate(part.value(name, at)) for name in self.crossed_parents}

        self.held = {}
        for name in parents:
            value = part.as_seen_by(node, name, at)[:1].repeat(count, axis=0)
            self.held[name] = value[:, 0] if name in node.crossed else value
        plain_parents = [
            Node(name, "parameter", name, node.plate, shape=value.shape[2:])
            for name, value in self.held.items()
        ]
        each_row = dict.fromkeys(self.crossed_parents, np.arange(self.rows)[None])
        self._node = replace(node, crossed={**node.crossed, **each_row})
        self._model = part.with_nodes([*plain_parents, self._node])

    def with_odd_rows_varied(self, rng: np.random.Generator) -> Values:
        """The parents, with a random level in each odd row of each simulation."""
        varied = dict(self.held)
        for name, levels in self._levels.items():
            picked = rng.integers(len(levels), size=(self.count, self.rows // 2))
            varied[name] = self.held[name].copy()
            varied[name][:, 1::2] = levels[picked]
        return varied

    def simulated_ranks(self, rng: np.random.Generator, parents: Values) -> Array:
        """(count, responses, rows): the rank of each simulated value among its simulations."""
        data = self._model.draw(self._node, rng, self.count, self._model.known | parents)
        return _centred_ranks(data[..., : self.length].reshape(self.count, -1, self.length))


def _centred_ranks(simulated: Array) -> Array:
    ranks = rankdata(np.nan_to_num(simulated), axis=0)
    return ranks - ranks.mean(axis=0)


def _rows_are_correlated(ranks: Array) -> bool:
    """Whether all pairs of rows are so on average, or neighbouring rows are."""
    all_pairs = np.square(ranks.sum(axis=2)) - np.square(ranks).sum(axis=2)
    neighbours = (ranks[..., 1:] * ranks[..., :-1]).sum(axis=2)
    return _is_significant(all_pairs) or _is_significant(neighbours)


def _even_rows_respond(ranks: Array, levels: Array) -> bool:
    """Whether they follow the ``levels`` (count, rows) of a neighbour, or the sum of all."""
    previous = np.roll(levels, 1, axis=1)
    following = np.roll(levels, -1, axis=1)
    total = levels.sum(axis=1, keepdims=True)
    return any(
        _is_significant((ranks * others[:, None])[..., ::2].sum(axis=2))
        for others in (previous, following, total)
    )


def _is_significant(terms: Array) -> bool:
    """Whether the mean of some column, over the simulations, is not zero."""
    return bool((np.abs(terms.sum(axis=0)) > SIGNIFICANT * np.linalg.norm(terms, axis=0)).any())


def _tied(simulator: Simulator, node: Node, how: str) -> AbcgError:
    return AbcgError(
        f"'{node.name}' cannot have crossed groups ({crossing.described(node, simulator.nodes)}), "
        f"since {how}. Make what the rows share a parameter, or declare the crossed effect as one "
        "vector, with shape=, and index it by a column of numbers"
    )


def for_the_learner(
    rng: np.random.Generator,
    source: GroupSimulator,
    node: Node,
    outcomes: Sequence[Outcome],
    share_of_budget: float = 1.0,
) -> list[Simulations]:
    """Turn a round's outcomes for one node into simulations of its learner's groups.

    Where groups cross, those are single rows, each with a copy of all its parents. A long group
    then takes far more memory than its data. So the rows are cut a piece at a time, and no more
    are kept than a learner can use of a round that had this share of the budget.
    """
    if not node.crossed:
        return list(simulations_of(source, outcomes))
    values = sum(outcome.results.size for outcome in outcomes)
    # An emulator has few simulations, and needs them all.
    kept_share = 1 if node.recorded else MOST_KEPT * share_of_budget / max(values, 1)
    splitter = _RowSplitter(source.simulator, node)
    return splitter(rng, simulations_of(source, _in_pieces(outcomes)), kept_share)


class _RowSplitter:
    """Cuts simulations of groups into rows. Rows with equal covariates count as the first such."""

    def __init__(self, simulator: Simulator, node: Node) -> None:
        table = RowTable(simulator, node)
        self._node = node
        self._first_row_of_group = np.flatnonzero(crossing.inside(node)[1] == 0)
        columns = [*table.covariates.values(), np.isnan(table.data)]
        codes = [np.unique(column[:, 0], axis=0, return_inverse=True)[1] for column in columns]
        _, first, kind = np.unique(
            np.column_stack(codes), axis=0, return_index=True, return_inverse=True
        )
        self._first_alike = first[kind]

    def __call__(
        self, rng: np.random.Generator, of_groups: Iterable[Simulations], kept_share: float
    ) -> list[Simulations]:
        """Keep a random share of the rows. The parents are (simulations, rows, components)."""
        parts = []
        for simulations in of_groups:
            part = self._one_row_at_a_time(simulations)
            if kept_share < 1:
                kept = rng.random(len(part[0])) < kept_share
                part = tuple(array[kept] for array in part)
            parts.append(part)
        if not any(len(rows) for rows, *_ in parts):
            return []
        rows, parents, results, near = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        runs = np.split(order, np.flatnonzero(np.diff(rows[order])) + 1)
        return [Simulations(int(rows[at[0]]), parents[at], results[at], near[at]) for at in runs]

    def _one_row_at_a_time(self, simulations: Simulations) -> tuple[Array, ...]:
        """For each simulated row: the row that it counts as, its parents, result and nearness."""
        group, parents, results, near = simulations
        count, length = parents.shape[:2]
        first = self._first_row_of_group[group]
        rows = np.tile(self._first_alike[first : first + length], count)
        # Each row becomes a group of one row. An emulator's records have their rows first.
        if self._node.recorded:
            results = results[:, :, None]
        else:
            results = np.moveaxis(results, -1, 1)[..., None]
        return rows, np.concatenate(parents), np.concatenate(results), near.repeat(length)


def _in_pieces(outcomes: Iterable[Outcome]) -> Iterator[Outcome]:
    for task, results, near in outcomes:
        length = max(1, VALUES_AT_ONCE // results[0].size)
        for start in range(0, len(results), length):
            piece = slice(start, start + length)
            yield Outcome(task.some(piece), results[piece], near[piece])
