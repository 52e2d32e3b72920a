"""What there is to learn from: one node's simulations, as the cases of each response."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.cases import Cases, Layout, Simulated, past, same_row
from abcg.likelihood.learned import Features, robust
from abcg.likelihood.scale import Scale, scale_of

MOST_CASES = 500_000  # of one response; more would cost memory and never be trained on
CELLS_AT_ONCE = 100_000  # so that the features of all rows are never held together
LARGEST = 1e100  # a simulation beyond this has failed


class Response(NamedTuple):
    """One quantity whose density is to be learned. The last ``past`` features are its memory."""

    key: int
    scales: list[Scale]  # those that it might be learned on
    simulated: Cases
    observed: Cases
    past: int


class Lesson:
    """The simulations that lie where the last round was. Older ones, further out, are left."""

    def __init__(self, layout: Layout, made: Sequence[Simulated]) -> None:
        self.layout = layout
        last = max(part.round.max() for part in made)
        latest = np.concatenate([part.inputs[part.round == last] for part in made])
        low, high = latest.min(axis=0), latest.max(axis=0)
        # Chosen by their parameters alone, since choosing by their data would bend the density.
        made = [p.where(((low <= p.inputs) & (p.inputs <= high)).all(axis=1)) for p in made]
        lengths = sorted({part.data.shape[1] for part in made})
        alike = [[part for part in made if part.data.shape[1] == length] for length in lengths]
        self.made = [Simulated(*map(np.concatenate, zip(*parts, strict=True))) for parts in alike]
        self.groups, inputs, self.near = (
            np.concatenate([getattr(part, name) for part in self.made])
            for name in ("groups", "inputs", "near")
        )
        self.features = Features(inputs, latest)
        self.inputs = self.features(inputs)
        self.worked = [self._worked(part) for part in self.made]
        self.gaps = any(np.isnan(part.data).any() for part in layout.observed())

    def responses(self, rng: np.random.Generator, warps: dict[int, str]) -> Iterator[Response]:
        """Each that varies. They see one another on the scales of these ``warps``, where known."""
        data = [part.data[worked] for part, worked in zip(self.made, self.worked, strict=True)]
        choices, counts = [], []
        for k in range(self.layout.responses):
            simulated = np.concatenate([part[..., k].ravel() for part in data])
            simulated, observed = (y[np.isfinite(y)] for y in (simulated, self.layout.data[..., k]))
            counts.append(len(simulated))
            varies = len(simulated) and len(observed) and np.ptp(np.append(simulated, observed))
            choices.append(
                _scales(simulated[:: 1 + counts[k] // MOST_CASES], observed) if varies else []
            )
        seen = [
            next((s for s in own if s.warp == warps.get(k)), own[0] if own else Scale())
            for k, own in enumerate(choices)
        ]
        for k, own in enumerate(choices):
            if own:
                share = min(1, MOST_CASES / len(choices) / counts[k])
                yield Response(k, own, *self._cases(rng, k, seen, share))
        if success := self._success():
            yield success

    def _worked(self, part: Simulated) -> Array:
        """Which simulations are finite wherever their group has data."""
        absent = np.isnan(self.layout.data[part.groups, : part.data.shape[1]])
        return (~(np.abs(part.data) < LARGEST) & ~absent).sum(axis=(1, 2)) == 0

    def _success(self) -> Response | None:
        """If some simulations fail, working is one more response, which the data always have."""
        worked = np.concatenate(self.worked).astype(float)
        if not 3 <= (worked == 0).sum() < len(worked):
            return None
        count, context = self.layout.groups, self.layout.fixed[:, 0, : self.layout.covariates]
        observed = Cases(self.inputs, np.arange(count), context, context[:, :0], np.ones(count))
        own = context[self.groups]
        simulated = Cases(self.inputs, np.arange(len(worked)), own, own[:, :0], worked)
        scale = Scale(step=1, lowest=0, highest=1, centre=0.5, unit=0.5)
        return Response(-1, [scale], simulated, observed, 0)

    def _cases(
        self, rng: np.random.Generator, response: int, scales: Sequence[Scale], share: float
    ) -> tuple[Cases, Cases, int]:
        layout = self.layout

        def rows(part: Simulated, owner: Array, share: float) -> tuple[Array, ...]:
            y = part.data
            scaled = np.stack([scale.point(y[..., k]) for k, scale in enumerate(scales)], axis=-1)
            kept = np.isfinite(y[..., response]) & (rng.random(y.shape[:2]) < share)
            which, row = np.nonzero(kept)
            at = (part.groups[which], row)
            memory = (
                past(scaled, y, response, self.gaps) if layout.lengths.max() > 1 else y[..., :0]
            )
            known = np.hstack([layout.fixed[at], same_row(scaled, response, self.gaps)[kept]])
            features = (a.clip(-1e30, 1e30).astype(np.float32) for a in (known, memory[kept]))
            return owner[which], *features, layout.counts[at], y[kept][:, response]

        pieces, start = [], 0
        for part, worked in zip(self.made, self.worked, strict=True):
            for some in np.array_split(np.flatnonzero(worked), 1 + part.data.size // CELLS_AT_ONCE):
                pieces.append(rows(part.where(some), start + some, share))
            start += len(worked)
        both = [pieces, [rows(part, part.groups, 1) for part in layout.observed()]]
        joined = [[np.concatenate(column) for column in zip(*p, strict=True)] for p in both]
        centre, size = robust(joined[0][2][:: 1 + len(joined[0][2]) // 20_000])
        simulated, observed = (
            Cases(
                self.inputs,
                owner,
                np.hstack([known, (memory - centre) / size], dtype=np.float32),
                counts,
                y,
            )
            for owner, known, memory, counts, y in joined
        )
        return simulated, observed, len(centre)


def _scales(simulated: Array, observed: Array) -> list[Scale]:
    scale = scale_of(simulated)
    warps = scale.warps(np.append(simulated, observed))
    return [scale.warped(warp, simulated, observed) for warp in warps]
