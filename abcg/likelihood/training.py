"""The training set of one node: its simulations, as the examples of each response."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.features import (
    Context,
    Examples,
    ParentFeatures,
    ResponseFeatures,
    RowFeatures,
    SuccessFeatures,
    robust,
)
from abcg.likelihood.protocol import Simulations
from abcg.likelihood.scale import Scale, scale_of
from abcg.likelihood.table import Table

MOST_EXAMPLES = 500_000  # of one response; more would cost memory and never be trained on
CELLS_AT_ONCE = 100_000  # so that the features of all rows are never held together
LARGEST = 1e100  # a simulation beyond this has failed


class Response(NamedTuple):
    """One quantity whose density is to be learned. The last ``past`` features are its memory."""

    features: ResponseFeatures | SuccessFeatures
    scales: list[Scale]  # those that it might be learned on
    simulated: Examples
    observed: Examples
    past: int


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
        self, table: Table, rows: RowFeatures, rounds: Sequence[Sequence[Simulations]]
    ) -> None:
        self.table, self.rows, self.context = table, rows, rows(table)
        made, latest = within_the_last(rounds)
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

    def responses(self, rng: np.random.Generator, warps: Mapping[int, str]) -> Iterator[Response]:
        """Each that varies. They see one another on the scales of these ``warps``, where known."""
        table, choices, counts = self.table, [], []
        for k in range(table.data.shape[-1]):
            simulated = np.concatenate([data[..., k].ravel() for _, data in self.by_length])
            simulated, observed = (y[np.isfinite(y)] for y in (simulated, table.data[..., k]))
            counts.append(len(simulated))
            varies = len(simulated) and len(observed) and np.ptp(np.append(simulated, observed))
            choices.append(
                _scales(simulated[:: 1 + counts[k] // MOST_EXAMPLES], observed) if varies else []
            )
        seen = [
            next((s for s in own if s.warp == warps.get(k)), own[0] if own else Scale())
            for k, own in enumerate(choices)
        ]
        gaps, series = bool(np.isnan(table.data[table.inside]).any()), table.data.shape[1] > 1
        for k, own in enumerate(choices):
            if own:
                share = min(1, MOST_EXAMPLES / len(choices) / counts[k])
                yield self._response(rng, ResponseFeatures(k, seen, gaps, series), own, share)
        if 3 <= (~self.worked).sum() < len(self.worked):
            yield self._success(self.context)

    def _worked(self, part: Simulations) -> Array:
        """Which simulations are finite wherever their group has data."""
        absent = np.isnan(self.table.data[part.group, : part.results.shape[1]])
        return np.asarray(((np.abs(part.results) < LARGEST) | absent).all(axis=(1, 2)))

    def _success(self, context: Context) -> Response:
        features = SuccessFeatures(self.rows.covariates)
        simulated = features.examples(self.parents, context, self.groups, self.worked)
        scale = Scale(step=1, lowest=0, highest=1, centre=0.5, unit=0.5)
        return Response(features, [scale], simulated, features.observed(self.table, context)[0], 0)

    def _response(
        self,
        rng: np.random.Generator,
        features: ResponseFeatures,
        scales: list[Scale],
        share: float,
    ) -> Response:
        """With a random ``share`` of the simulated rows."""
        pieces = []
        for numbers, data in self.by_length:
            for some in np.array_split(np.arange(len(data)), 1 + data.size // CELLS_AT_ONCE):
                own, y = numbers[some], data[some]
                kept = np.isfinite(y[..., features.response]) & (rng.random(y.shape[:2]) < share)
                parts = features.parts(self.context, self.groups[own], y, kept)
                pieces.append([own[np.nonzero(kept)[0]], *parts])
        owner, *parts = (np.concatenate(column) for column in zip(*pieces, strict=True))
        centre, size = robust(parts[1][:: 1 + len(owner) // 20_000])
        features = replace(features, centre=centre, size=size)
        observed = features.observed(self.table, self.context)[0]
        simulated = features.examples(self.parents, owner, parts)
        return Response(features, scales, simulated, observed, len(centre))


def _scales(simulated: Array, observed: Array) -> list[Scale]:
    scale = scale_of(simulated)
    warps = scale.warps(np.append(simulated, observed))
    return [scale.warped(warp, simulated, observed) for warp in warps]
