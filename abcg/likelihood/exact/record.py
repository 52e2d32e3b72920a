"""The noise-free numbers that fix each row's distribution, which an emulator can learn.

They are the arguments of the row's draw, and the constants of the maps that follow it. For
``rng.normal(curve, sd)``, a row's *record* is (curve, sd). A slow simulator's records are smooth in
its parameters, so a few of them teach far more than as many noisy data would.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.cases import Size
from abcg.graph.node import Node
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.likelihood.schema import noise_name
from abcg.tracing.arrays.draws import Piece
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.closeness import alike, close
from abcg.tracing.density import Replays
from abcg.tracing.distributions.base import Support
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import FILLER, Replay
from abcg.tracing.routing import Routing


@dataclass(frozen=True)
class Recorder:
    """Stands in for a node's function, and returns records, (*size, numbers), and not its draws."""

    node: Node  # with no data
    routing: Routing
    templates: tuple[Pushforward, ...]  # the distribution of each response, with no numbers
    data_axes: int  # how many of the last axes of a size are those of one group's data

    def __call__(self, rng: np.random.Generator, size: Size, **parents: Any) -> Array:
        """Replay the function on fillers, which no record depends on, and read its numbers."""
        cases = size[: -self.data_axes]
        data_size = size[-self.data_axes :]
        shape = (*data_size, len(self.templates)) if self.node.has_response_axis else data_size
        call = TracedCall(self.node, cases, data_size, shape, parents)
        with np.errstate(all="ignore"):
            replay = Replay(call, self.routing, np.full(cases + shape, FILLER))
        if self.routing.order.skips_missing:
            # There are no data to say which values are drawn, but the result shows it.
            replay.queue.positions = np.flatnonzero(close(replay.result, FILLER))
        known = {template.structure for template in self.templates}
        for piece in replay.pieces:
            if piece.distribution.structure not in known:
                cause = "draws in another way in some groups, or at some parameters"
                raise Untraceable(f"{piece.draw.line} {cause}")
        return self.numbers(replay)

    def numbers(self, replay: Replay) -> Array:
        """The record of each row of a replay, with its responses' numbers one after another."""
        counts = [len(template.numbers) for template in self.templates]
        nth = [_nth_numbers(replay, n) for n in range(max(counts))]
        if not self.node.has_response_axis:
            return np.stack(nth, axis=-1)
        columns = [nth[n][..., response] for response, k in enumerate(counts) for n in range(k)]
        return np.stack(columns, axis=-1)


@dataclass(frozen=True)
class NoiseRecord:
    """What a simulator's records mean: how to make them, and the distribution that each fixes."""

    recorder: Recorder

    @property
    def bare(self) -> "NoiseRecord":
        """A copy without the user's function, which can therefore be pickled."""
        return NoiseRecord(replace(self.recorder, node=replace(self.recorder.node, function=None)))

    @property
    def form(self) -> str:
        """The stored names of the distributions and the maps of its noise."""
        parts = (part for base, maps in self.recorder.templates for part in (base, *maps))
        return " ".join(map(noise_name, parts))

    @property
    def supports(self) -> list[Support]:
        """The values that each number of a record may take."""
        return ["real" if support == "fixed" else support for support in self._supports]

    @property
    def fixed(self) -> list[bool]:
        """Which numbers must be reproduced exactly. No parameter moves those."""
        return [support == "fixed" for support in self._supports]

    @property
    def _supports(self) -> list[Support]:
        return [support for template in self.recorder.templates for support in template.supports]

    def node_of(self, node: Node) -> Node:
        """The observed node, as one whose simulations are records."""
        return replace(node, function=self.recorder, recorded=len(self.supports))

    def draw(self, rng: np.random.Generator, numbers: Array) -> Array:
        """Data, (..., rows, responses), from the records (..., rows, numbers)."""
        drawn = [each.sample(rng, numbers.shape[:-1]) for each in self._distributions(numbers)]
        return np.stack(drawn, axis=-1)

    def log_density(self, numbers: Array, data: Array) -> Array:
        """The log density of each row, (..., rows), given its record, (..., rows, numbers).

        Several responses lie on a last axis of the ``data``. A missing value adds nothing.
        """
        responses = np.moveaxis(data, -1, 0) if self.recorder.node.has_response_axis else [data]
        total = np.zeros(())
        for distribution, y in zip(self._distributions(numbers), responses, strict=False):
            y = np.broadcast_to(y, np.broadcast_shapes(y.shape, numbers.shape[:-1]))
            with np.errstate(all="ignore"):
                terms = distribution.log_density(y)
            total = total + np.where(np.isnan(y), 0, terms)
        return total

    def _distributions(self, numbers: Array) -> list[Pushforward]:
        """The distribution of each response, which takes its columns of the records in turn."""
        columns = iter(np.moveaxis(numbers, -1, 0))
        return [template.with_numbers(columns) for template in self.recorder.templates]


def find_record(rectangle: Rectangle, draws: Values, routing: Routing) -> NoiseRecord | None:
    """The meaning of a simulator's records, or None if it has none that an emulator could learn.

    Each response must have one kind of distribution, whose numbers do not depend on the data.
    """
    call = rectangle.call(draws)
    fillers = np.full(call.cases + call.shape, FILLER)
    try:
        of_data = rectangle.replays(draws, routing, strict=True)
        templates = _templates(of_data.parts[0][1], call) if of_data.parts else ()
        if not any(template.numbers for template in templates):
            return None
        of_fillers = Replays(call, routing, fillers, rectangle.absent, strict=True)
    except Untraceable:
        return None
    record = NoiseRecord(Recorder(_without_data(call.node), routing, templates, len(call.size)))

    def records(replays: Replays) -> Array:
        parts = [(index, record.recorder.numbers(replay)) for index, replay in replays.parts]
        return assembled(parts, (*call.cases, *call.size, len(record.fixed)))

    numbers = records(of_data)
    depends_on_data = not alike(numbers, records(of_fillers), scale=1e-3)
    fixed = numbers[..., record.fixed]
    masses_move = (abs(fixed - fixed[0]) > 0).any()
    return None if depends_on_data or masses_move else record


def _without_data(node: Node) -> Node:
    bare = Node(node.name, "observed", "", function=node.function)
    return replace(bare, has_response_axis=node.has_response_axis, vectorized=node.vectorized)


def _templates(replay: Replay, call: TracedCall) -> tuple[Pushforward, ...]:
    """Each response's distribution, or none unless all its rows draw from one kind, singly."""
    structures = [piece.distribution.structure for piece in replay.pieces]
    # For each value, the index of the first piece of its kind, or −1 if it is not drawn.
    kinds = replay.of_pieces(lambda piece: structures.index(piece.distribution.structure), -1)
    kinds = kinds.reshape(-1, call.shape[-1] if call.node.has_response_axis else 1)
    if replay.routing.order.skips_missing:
        kinds = np.where(kinds < 0, kinds.max(axis=0), kinds)
    if (kinds != kinds[0]).any() or kinds.min() < 0:
        return ()
    distributions = [replay.pieces[int(index)].distribution for index in kinds[0]]
    if not all(distribution.elementwise for distribution in distributions):
        return ()
    return tuple(distribution.template() for distribution in distributions)


def _nth_numbers(replay: Replay, n: int) -> Array:
    """The n-th number of each value's distribution, or zero if it has fewer."""

    def nth(piece: Piece) -> Any:
        numbers = piece.distribution.numbers
        return numbers[n] if n < len(numbers) else 0

    return replay.of_pieces(nth, FILLER).astype(float)
