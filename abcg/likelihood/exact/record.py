"""The noise-free numbers that fix each row's distribution, which an emulator can learn.

They are the arguments of the row's draw, and the constants of the maps that follow it.
"""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array, Node, Values
from abcg.likelihood.exact.table import Rectangle
from abcg.likelihood.schema import noise_name
from abcg.tracing.calls import Call, assembled
from abcg.tracing.closeness import alike, close
from abcg.tracing.distributions import Size, Support
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import FILLER, Plan, Replay, Replays
from abcg.tracing.traced import Piece


@dataclass(frozen=True)
class Recorder:
    """Stands in for a node's function, and returns (*size, k) in place of its draws."""

    node: Node  # with no data
    plan: Plan
    forms: tuple[Pushforward, ...]  # for each response, with no numbers
    own_axes: int

    def __call__(self, rng: np.random.Generator, size: Size, **parents: Any) -> Array:
        cases, own = size[: -self.own_axes], size[-self.own_axes :]
        shape = own + (len(self.forms),) * self.node.has_response_axis
        call = Call(self.node, cases, own, shape, parents)
        with np.errstate(all="ignore"):
            replay = Replay(call, self.plan, np.full(cases + shape, FILLER))
        if self.plan.order.present:  # with no data to say which values are drawn, the result does
            replay.positions = np.flatnonzero(close(replay.result, FILLER))
        known = {form.form for form in self.forms}
        for piece in replay.pieces:
            if piece.distribution.form not in known:
                cause = "draws in another way in some groups, or at some parameters"
                raise Untraceable(f"{piece.draw.line} {cause}")
        return self.numbers(replay)

    def numbers(self, replay: Replay) -> Array:
        counts = [len(form.numbers) for form in self.forms]
        laid_out = [_nth_numbers(replay, n) for n in range(max(counts))]
        if not self.node.has_response_axis:
            return np.stack(laid_out, axis=-1)
        return np.stack([a[..., r] for r, n in enumerate(counts) for a in laid_out[:n]], axis=-1)


@dataclass(frozen=True)
class NoiseRecord:
    recorder: Recorder

    @property
    def bare(self) -> "NoiseRecord":
        """Without the user's function, so that it pickles."""
        return NoiseRecord(replace(self.recorder, node=replace(self.recorder.node, function=None)))

    @property
    def form(self) -> str:
        """The distributions and the maps of its noise, by name."""
        parts = (part for form in self.recorder.forms for part in (form.base, *form.maps))
        return " ".join(map(noise_name, parts))

    def node_of(self, node: Node) -> Node:
        """The observed node, as one whose simulations are records."""
        return replace(node, function=self.recorder, recorded=len(self.supports))

    def draw(self, rng: np.random.Generator, numbers: Array) -> Array:
        """(..., rows, responses)."""
        columns = iter(np.moveaxis(numbers, -1, 0))
        forms = [form.with_numbers(columns) for form in self.recorder.forms]
        return np.stack([form.sample(rng, numbers.shape[:-1]) for form in forms], axis=-1)

    @property
    def supports(self) -> list[Support]:
        return ["real" if support == "fixed" else support for support in self._supports]

    @property
    def fixed(self) -> list[bool]:
        """Which numbers must be reproduced exactly. No parameter moves those."""
        return [support == "fixed" for support in self._supports]

    @property
    def _supports(self) -> list[Support]:
        return [support for form in self.recorder.forms for support in form.supports]

    def log_density(self, numbers: Array, data: Array) -> Array:
        """Of each row: (..., rows). Several responses lie on a last axis of the ``data``."""
        forms, columns = self.recorder.forms, np.moveaxis(numbers, -1, 0)
        responses = np.moveaxis(data, -1, 0) if self.recorder.node.has_response_axis else [data]
        starts, total = accumulate((len(form.numbers) for form in forms), initial=0), np.zeros(())
        for form, start, y in zip(forms, starts, responses, strict=False):
            y = np.broadcast_to(y, np.broadcast_shapes(y.shape, numbers.shape[:-1]))
            with np.errstate(all="ignore"):
                terms = form.with_numbers(columns[start:]).log_density(y)
            total = total + np.where(np.isnan(y), 0, terms)
        return total


def find_record(rectangle: Rectangle, draws: Values, plan: Plan) -> NoiseRecord | None:
    """None unless each response has one form, whose numbers are the same whatever the data are."""
    call = rectangle.call(draws)
    try:
        observed = rectangle.replays(draws, plan, strict=True).parts
        forms = _forms(observed[0][1], call) if observed else ()
        if not forms or not any(form.numbers for form in forms):
            return None
        bare = Node(call.node.name, "observed", "", function=call.node.function)
        bare = replace(
            bare, has_response_axis=call.node.has_response_axis, vectorized=call.node.vectorized
        )
        record = NoiseRecord(Recorder(bare, plan, forms, len(call.size)))
        shape = call.cases + call.size + (len(record.fixed),)
        fillers = np.full(call.cases + call.shape, FILLER)
        filled = Replays(call, plan, fillers, rectangle.absent, strict=True).parts
        numbers, others = (
            assembled([(at, record.recorder.numbers(replay)) for at, replay in found], shape)
            for found in (observed, filled)
        )
    except Untraceable:
        return None
    fixed = numbers[..., record.fixed]
    moves = (abs(fixed - fixed[0]) > 0).any()
    return record if alike(numbers, others, 1e-3) and not moves else None


def _forms(replay: Replay, call: Call) -> tuple[Pushforward, ...]:
    kinds = [piece.distribution.form for piece in replay.pieces]
    first = replay.of_pieces(lambda piece: kinds.index(piece.distribution.form), -1)
    first = first.reshape(-1, call.shape[-1] if call.node.has_response_axis else 1)
    if replay.plan.order.present:
        first = np.where(first < 0, first.max(axis=0), first)
    if (first != first[0]).any() or first.min() < 0:
        return ()
    found = [replay.pieces[int(i)].distribution for i in first[0]]
    if not all(distribution.elementwise for distribution in found):
        return ()
    return tuple(distribution.without_numbers() for distribution in found)


def _nth_numbers(replay: Replay, n: int) -> Array:
    def nth(piece: Piece) -> Any:
        numbers = piece.distribution.numbers
        return numbers[n] if n < len(numbers) else 0

    return replay.of_pieces(nth, FILLER).astype(float)
