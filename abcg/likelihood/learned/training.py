"""The training set of one node: its simulations, as the examples of each response.

Only the simulations within the range of the last round are used, so that the estimators spend
nothing on regions that the posterior has left.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples, evenly
from abcg.likelihood.features import ParentFeatures, RowFeatures, robust
from abcg.likelihood.learned.responses import Parts, ResponseFeatures, numbers_of
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.scale_choice import categories, scales_of, with_bounds
from abcg.likelihood.protocol import Simulations
from abcg.likelihood.success import LARGEST, SuccessFeatures
from abcg.likelihood.table import RowTable


@dataclass(frozen=True)
class SampleSizes:
    """How much of the simulations each job looks at."""

    most_for_a_scale: int = 200_000  # examples, from which a scale and its bounds are found
    most_for_a_unit: int = 20_000  # and the centre and the size of the past
    # The parents vary only between simulations, so so many are kept, and their rows are thinned.
    fewest_simulations: int = 25_000
    cells_at_once: int = 100_000  # so that the features of all rows are never held together
    fewest_failures: int = 3  # from which the chance of working is learned


SIZES = SampleSizes()


class Response(NamedTuple):
    """One quantity whose density is to be learned, with its examples.

    Their context has the features of the row itself, then those of its place, then the past.
    """

    features: ResponseFeatures | SuccessFeatures
    scales: list[Scale]  # those that it might be learned on
    simulated: Examples
    observed: Examples
    of_the_row: int  # how many features are of the row itself
    past: int  # and how many are of the past
    jumps: bool = False  # whether its density seems to jump at a bound


class Stack(NamedTuple):
    """Simulations that worked, of groups with one length."""

    indices: Array  # (n,): their places among all the simulations
    data: Array  # (n, rows, responses)

    def thinned(self, share: float) -> "Stack":
        """Return an even share of them."""
        kept = evenly(len(self.indices)) < share
        return Stack(self.indices[kept], self.data[kept])


class TrainingSet:
    """The simulations of all rounds, in the order of ``table``'s rows.

    The results in ``rounds`` are (n, rows, responses), with the gaps of their group's data. Here
    ``parents``, ``groups``, ``near`` and ``worked`` have an entry for each simulation.
    """

    def __init__(
        self, table: RowTable, rows: RowFeatures, rounds: Sequence[Sequence[Simulations]]
    ) -> None:
        self.table = table
        self.rows = rows
        self.context = rows(table)
        made, latest = _within_the_last(rounds)
        if table.order_by:
            made = [self._in_order(part) for part in made]
        made.sort(key=lambda part: part.results.shape[1])
        self.groups = np.concatenate([np.full(len(part.near), part.group) for part in made])
        self.near = np.concatenate([part.near for part in made])
        parents = np.concatenate([part.parents for part in made])
        self.features = ParentFeatures(parents, latest)
        self.parents = self.features(parents)
        self.worked = np.concatenate([self._worked(part) for part in made])
        self.stacks: list[Stack] = []
        lengths = table.lengths[self.groups]
        for length in np.unique(lengths):
            indices = np.flatnonzero(lengths == length)
            data = np.concatenate([p.results for p in made if p.results.shape[1] == length])
            worked = self.worked[indices]
            self.stacks.append(Stack(indices[worked], data[worked]))
        self.examples = sum(np.isfinite(stack.data).sum() for stack in self.stacks)

    def responses(
        self, rng: np.random.Generator, warps: Mapping[int, str], most: int
    ) -> Iterator[Response]:
        """Yield each response that varies, with about ``most`` examples in all at most.

        They see one another on the scales of these ``warps``, where known. If simulations often
        fail, whether one works is the last response.
        """
        table = self.table
        choices = [self._scales(response) for response in range(table.data.shape[-1])]
        seen_on = [_with_warp(scales, warps.get(k)) for k, scales in enumerate(choices)]
        gaps = bool(np.isnan(table.data[table.inside]).any())
        series = table.data.shape[1] > 1
        for response, scales in enumerate(choices):
            if scales:
                features = ResponseFeatures(response, seen_on, gaps, series)
                yield self._response(rng, features, scales, most)
        if SIZES.fewest_failures <= (~self.worked).sum() < len(self.worked):
            yield self._success()

    def again(self, rng: np.random.Generator, response: Response, most: int) -> Response:
        """Return a response with another number of examples, and all else the same."""
        features = response.features
        if isinstance(features, SuccessFeatures):
            return response
        owner, parts = self._parts(rng, features, most)
        return response._replace(simulated=features.examples(self.parents, owner, parts))

    def thinned(self, rows: int) -> list[Stack]:
        """Return whole simulations that have about so many rows in all, at most."""
        share = rows / max(1, sum(stack.data[..., 0].size for stack in self.stacks))
        return [stack.thinned(share) for stack in self.stacks]

    def _in_order(self, part: Simulations) -> Simulations:
        order = self.table.order[part.group, : part.results.shape[1]]
        return part._replace(results=part.results[:, order])

    def _worked(self, part: Simulations) -> Array:
        """Say which simulations are finite wherever their group has data."""
        absent = np.isnan(self.table.data[part.group, : part.results.shape[1]])
        return np.asarray(((np.abs(part.results) < LARGEST) | absent).all(axis=(1, 2)))

    def _scales(self, response: int) -> list[Scale]:
        """List the scales that could suit a response. There is none if it never varies."""
        stacks = self.thinned(SIZES.most_for_a_scale)
        simulated = self._values(response, [(self.groups[s.indices], s.data) for s in stacks])
        observed = self._values(response, [(np.arange(self.table.groups), self.table.data)])
        has_both = len(simulated.y) > 0 and len(observed.y) > 0
        if not (has_both and np.ptp(np.append(simulated.y, observed.y))):
            return []
        return scales_of(simulated, observed, self.context.numbers.shape[-1])

    def _values(self, response: int, pieces: list[tuple[Array, Array]]) -> Examples:
        """Return examples with no features, from pairs of some groups and their data."""
        y = np.concatenate([data[..., response].ravel() for _, data in pieces])
        by_piece = [numbers_of(self.context, groups, data, response) for groups, data in pieces]
        numbers = np.concatenate([piece.reshape(-1, piece.shape[-1]) for piece in by_piece])
        nothing = np.empty((len(y), 0))
        return Examples(nothing, np.arange(len(y)), nothing, numbers, y).where(np.isfinite(y))

    def _success(self) -> Response:
        features = SuccessFeatures(self.rows.covariates)
        simulated = features.examples(self.parents, self.context, self.groups, self.worked)
        observed, _ = features.observed(self.table, self.context)
        scale = categories(np.arange(2), Scale(step=1, centre=0.5, unit=0.5))
        return Response(features, [scale], simulated, observed, self.rows.covariates, past=0)

    def _parts(
        self, rng: np.random.Generator, features: ResponseFeatures, most: int
    ) -> tuple[Array, Parts]:
        """Return the owners and the pieces of a random share of the examples.

        Whole simulations are left out first, and then rows, if that would leave too few.
        """
        share = most / max(self.examples, 1)
        of_simulations = min(1, max(share, SIZES.fewest_simulations / len(self.parents)))
        owners = []
        pieces = []
        for stack in self.stacks:
            chosen = np.flatnonzero(rng.random(len(stack.data)) < of_simulations)
            chunks = 1 + int(of_simulations * stack.data.size) // SIZES.cells_at_once
            for some in np.array_split(chosen, chunks):
                indices = stack.indices[some]
                data = stack.data[some]
                kept = np.isfinite(data[..., features.response])
                kept &= rng.random(data.shape[:2]) < share / of_simulations
                owners.append(indices[np.nonzero(kept)[0]])
                pieces.append(features.parts(self.context, self.groups[indices], data, kept))
        return np.concatenate(owners), Parts(*map(np.concatenate, zip(*pieces, strict=True)))

    def _response(
        self, rng: np.random.Generator, features: ResponseFeatures, scales: list[Scale], most: int
    ) -> Response:
        owner, parts = self._parts(rng, features, most)
        centre, size = robust(parts.past[:: 1 + len(owner) // SIZES.most_for_a_unit])
        features = replace(features, centre=centre, size=size)
        observed, _ = features.observed(self.table, self.context)
        simulated = features.examples(self.parents, owner, parts)

        components = self.parents.shape[1] // 2  # the other features are their logarithms
        unscaled = np.array([self.features.centre, self.features.size])[:, :components]
        few = simulated.thinned(SIZES.most_for_a_scale)
        scales, jumps = with_bounds(scales, few, observed, self.rows.covariates, unscaled)
        of_the_place = self.context.features.shape[-1] - self.rows.covariates
        of_the_row = parts.known.shape[1] - of_the_place
        return Response(features, scales, simulated, observed, of_the_row, len(centre), jumps)


def _within_the_last(rounds: Sequence[Sequence[Simulations]]) -> tuple[list[Simulations], Array]:
    """Return the simulations that lie where the last round was, and the parents in that round.

    They are chosen by their parents alone, since choosing by their data would bend the density.
    """
    last_round = [parts for parts in rounds if parts][-1]
    latest = np.concatenate([part.parents for part in last_round])
    low = latest.min(axis=0)
    high = latest.max(axis=0)
    every = [part for parts in rounds for part in parts]
    return [p.where(((low <= p.parents) & (p.parents <= high)).all(axis=1)) for p in every], latest


def _with_warp(scales: list[Scale], warp: str | None) -> Scale:
    """Return the scale with this warp, or else the first, or else a plain one."""
    matching = [scale for scale in scales if scale.warp == warp]
    return (matching or scales or [Scale()])[0]
