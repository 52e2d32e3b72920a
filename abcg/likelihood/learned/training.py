"""The training set of one node: its simulations, as the examples of each response."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples, evenly
from abcg.likelihood.features import Context, ParentFeatures, RowFeatures, robust
from abcg.likelihood.learned.responses import ResponseFeatures, numbers_of
from abcg.likelihood.learned.scale import Scale, categories, scales_of, with_bounds
from abcg.likelihood.protocol import Simulations
from abcg.likelihood.success import LARGEST, SuccessFeatures
from abcg.likelihood.table import RowTable

MOST_FOR_A_SCALE = 200_000  # examples
FEWEST_SIMULATIONS = 25_000  # the parents vary only between simulations, so a long one is thinned
CELLS_AT_ONCE = 100_000  # so that the features of all rows are never held together


class Response(NamedTuple):
    """One quantity whose density is to be learned.

    Its context has the row's ``own`` features, those of its place, and those of the ``past``.
    """

    features: ResponseFeatures | SuccessFeatures
    scales: list[Scale]  # those that it might be learned on
    simulated: Examples
    observed: Examples
    of_the_row: int
    past: int
    jumps: bool = False  # whether its density seems to, at a bound


def within_the_last(rounds: Sequence[Sequence[Simulations]]) -> tuple[list[Simulations], Array]:
    """The simulations that lie where the last round was, and the parents in that round.

    They are chosen by their parents alone, since choosing by their data would bend the density.
    """
    latest = np.concatenate([part.parents for part in [own for own in rounds if own][-1]])
    low, high = latest.min(axis=0), latest.max(axis=0)
    parts = [part for own in rounds for part in own]
    return [p.where(((low <= p.parents) & (p.parents <= high)).all(axis=1)) for p in parts], latest


class TrainingSet:
    """The results of ``rounds`` are (n, rows, responses), with the gaps of their group's data."""

    def __init__(
        self, table: RowTable, rows: RowFeatures, rounds: Sequence[Sequence[Simulations]]
    ) -> None:
        self.table, self.rows, self.context = table, rows, rows(table)
        made, latest = within_the_last(rounds)
        if table.order_by:
            made = [
                p._replace(results=p.results[:, table.order[p.group, : p.results.shape[1]]])
                for p in made
            ]
        made.sort(key=lambda part: part.results.shape[1])
        self.groups = np.concatenate([np.full(len(part.near), part.group) for part in made])
        self.near = np.concatenate([part.near for part in made])
        parents = np.concatenate([part.parents for part in made])
        self.features = ParentFeatures(parents, latest)
        self.parents = self.features(parents)
        self.worked = np.concatenate([self._worked(part) for part in made])
        # Those that worked, by the length of their group: their numbers, and their data.
        self.by_length: list[tuple[Array, Array]] = []
        lengths = table.lengths[self.groups]
        for length in np.unique(lengths):
            own = np.flatnonzero(lengths == length)
            data = np.concatenate([p.results for p in made if p.results.shape[1] == length])
            self.by_length.append((own[self.worked[own]], data[self.worked[own]]))
        self.examples = sum(np.isfinite(data).sum() for _, data in self.by_length)

    def responses(
        self, rng: np.random.Generator, warps: Mapping[int, str], most: int
    ) -> Iterator[Response]:
        """Each that varies, with so many examples in all at most.

        They see one another on the scales of these ``warps``, where known.
        """
        table, every = self.table, range(self.table.data.shape[-1])
        choices = [self._scales(k) for k in every]
        seen = [
            next((s for s in own if s.warp == warps.get(k)), own[0] if own else Scale())
            for k, own in enumerate(choices)
        ]
        gaps, series = bool(np.isnan(table.data[table.inside]).any()), table.data.shape[1] > 1
        for k, own in enumerate(choices):
            if own:
                yield self._response(rng, ResponseFeatures(k, seen, gaps, series), own, most)
        if 3 <= (~self.worked).sum() < len(self.worked):
            yield self._success(self.context)

    def again(self, rng: np.random.Generator, response: Response, most: int) -> Response:
        """With another number of examples, and all else the same."""
        if isinstance(features := response.features, SuccessFeatures):
            return response
        return response._replace(
            simulated=features.examples(self.parents, *self._parts(rng, features, most))
        )

    def _scales(self, k: int) -> list[Scale]:
        """None if the response never varies."""

        def bare(pieces: list[tuple[Array, Array]]) -> Examples:
            """Of some groups' data, with nothing but each row's numbers."""
            y = np.concatenate([data[..., k].ravel() for _, data in pieces])
            parts = [numbers_of(self.context, groups, data, k) for groups, data in pieces]
            numbers = np.concatenate([own.reshape(-1, own.shape[-1]) for own in parts])
            nothing = np.empty((len(y), 0))
            return Examples(nothing, np.arange(len(y)), nothing, numbers, y).where(np.isfinite(y))

        share = MOST_FOR_A_SCALE / max(1, sum(data[..., k].size for _, data in self.by_length))
        some = [(own, data, evenly(len(own)) < share) for own, data in self.by_length]
        simulated = bare([(self.groups[own[kept]], data[kept]) for own, data, kept in some])
        observed = bare([(np.arange(self.table.groups), self.table.data)])
        if not (
            len(simulated.y) and len(observed.y) and np.ptp(np.append(simulated.y, observed.y))
        ):
            return []
        return scales_of(simulated, observed, self.context.numbers.shape[-1])

    def _worked(self, part: Simulations) -> Array:
        """Which simulations are finite wherever their group has data."""
        absent = np.isnan(self.table.data[part.group, : part.results.shape[1]])
        return np.asarray(((np.abs(part.results) < LARGEST) | absent).all(axis=(1, 2)))

    def _success(self, context: Context) -> Response:
        features = SuccessFeatures(self.rows.covariates)
        simulated = features.examples(self.parents, context, self.groups, self.worked)
        scale = categories(np.arange(2), Scale(step=1, centre=0.5, unit=0.5))
        observed = features.observed(self.table, context)[0]
        return Response(features, [scale], simulated, observed, self.rows.covariates, 0)

    def _parts(
        self, rng: np.random.Generator, features: ResponseFeatures, most: int
    ) -> tuple[Array, list[Array]]:
        """Of a random share of the simulations; or of their rows, if that would leave too few."""
        pieces, share = [], most / max(self.examples, 1)
        whole = min(1, max(share, FEWEST_SIMULATIONS / len(self.parents)))
        for numbers, data in self.by_length:
            chosen = np.flatnonzero(rng.random(len(data)) < whole)
            for some in np.array_split(chosen, 1 + int(whole * data.size) // CELLS_AT_ONCE):
                own, y = numbers[some], data[some]
                kept = np.isfinite(y[..., features.response])
                kept &= rng.random(y.shape[:2]) < share / whole
                parts = features.parts(self.context, self.groups[own], y, kept)
                pieces.append([own[np.nonzero(kept)[0]], *parts])
        owner, *parts = (np.concatenate(column) for column in zip(*pieces, strict=True))
        return owner, parts

    def _response(
        self, rng: np.random.Generator, features: ResponseFeatures, scales: list[Scale], most: int
    ) -> Response:
        owner, parts = self._parts(rng, features, most)
        centre, size = robust(parts[1][:: 1 + len(owner) // 20_000])
        features = replace(features, centre=centre, size=size)
        observed = features.observed(self.table, self.context)[0]
        simulated = features.examples(self.parents, owner, parts)
        unscaled = np.array([self.features.centre, self.features.size])
        unscaled = unscaled[:, : unscaled.shape[1] // 2]
        few = simulated.thinned(MOST_FOR_A_SCALE)
        scales, jumps = with_bounds(scales, few, observed, self.rows.covariates, unscaled)
        own = parts[0].shape[1] - self.context.features.shape[-1] + self.rows.covariates
        return Response(features, scales, simulated, observed, own, len(centre), jumps)
