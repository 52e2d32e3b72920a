"""A call of a simulator as plain data, so that it can be made in another process, or stored.

A *request* has the arguments and the generator. Its *answer* has the result or the failure, and the
generator as the call left it. So a call gives the same bits wherever and whenever it is made.
"""

import itertools
import time
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.executor import FUSED, NODE, Callee
from abcg.graph.functions import Raised, call
from abcg.graph.named import entries
from abcg.graph.returned import as_numbers
from abcg.graph.streams import generator
from abcg.graph.values import Function, Values
from abcg.simulation.packing import pack, unpack

# Checkpoints store answers, so the keys stay as they are:
#   result    what the function returned, or else
#   error     a `Raised` as data, which costs only this call, or else
#   fatal     the message of an error that ends the fit;
#   stream    the position of the generator after the call, if it went on from the caller's;
#   seconds   how long the call took.
Answer = dict[str, Any]


class Call(NamedTuple):
    """A call that is ready to be made, looked up or sent."""

    callee: Callee
    request: bytes
    groups: int = 1  # what it costs in a budget


def request(
    callee: Callee, source: np.random.Generator | list[int], size: Any, arguments: Values
) -> bytes:
    """Pack a call as [role, name, stream, size, arguments]. A checkpoint's keys digest these bytes.

    ``source`` is the generator to go on with, or the seed and the path of a new one.
    """
    stream = source if isinstance(source, list) else position(source)
    return pack([callee.role, callee.name, stream, [int(n) for n in size], arguments])


def with_separate_streams(
    callee: Callee, rng: np.random.Generator, size: Any, cases: Iterable[Values]
) -> list[Call]:
    """A call for each case, with a generator that does not depend on the other calls."""
    return [
        Call(callee, request(callee, stream, size, arguments))
        for stream, arguments in zip(separate_streams(rng), cases, strict=False)
    ]


def separate_streams(rng: np.random.Generator) -> Iterator[list[int]]:
    """The seed and the path of a new generator for each call of a batch, without end."""
    seed = int(rng.integers(2**63))
    return ([seed, index] for index in itertools.count())


def perform(function: Function | None, packed: bytes) -> bytes:
    """Make the call of a packed request in this process, and return the packed answer."""
    role, name, stream, size, arguments = unpack(packed)
    rng = generator(*stream) if isinstance(stream, list) else revived(stream)
    answer = answer_of(Callee(role, name, function), rng, size, arguments)
    if not isinstance(stream, list):
        answer["stream"] = position(rng)
    return pack(answer)


def answer_of(callee: Callee, rng: np.random.Generator, size: Any, arguments: Values) -> Answer:
    """Make a call in this process, and return its answer, without the generator's position."""
    role, name, function, _ = callee
    answer: Answer = {}
    start = time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            result = call(role, name, function, rng, tuple(size), **arguments)
        if role == FUSED:  # a Series would be packed without its names
            result = entries(result) or result
        answer["result"] = as_numbers(name, result) if role == NODE else result
    except Raised as error:
        answer["error"] = error.as_data()
    except AbcgError as error:
        answer["fatal"] = str(error)
    return answer | {"seconds": time.perf_counter() - start}


def outcome(answer: Answer, rng: np.random.Generator | None = None) -> Any:
    """The result in an answer, or its error as a ``Raised``.

    If the call went on from a generator, pass that as ``rng``, to be moved as the call moved it.
    """
    if rng is not None and "stream" in answer:
        move(rng, answer["stream"])
    elif rng is not None:
        move_on(rng)
    return Raised.from_data(answer["error"]) if "error" in answer else answer["result"]


def position(rng: np.random.Generator) -> dict[str, Any]:
    """All that decides a generator's next draws, and its next children, as plain data."""
    seeds: Any = rng.bit_generator.seed_seq
    return {"state": rng.bit_generator.state, "seeds": seeds.state}


def move(rng: np.random.Generator, to: dict[str, Any]) -> None:
    """Bring a generator to a later ``position`` of its own."""
    seeds: Any = rng.bit_generator.seed_seq
    seeds.spawn(to["seeds"]["n_children_spawned"] - seeds.n_children_spawned)
    rng.bit_generator.state = to["state"]


def move_on(rng: np.random.Generator) -> None:
    """Move a generator on after a lost call, lest the next one fail on the same numbers."""
    rng.bit_generator.state = rng.spawn(1)[0].bit_generator.state


def revived(at: dict[str, Any]) -> np.random.Generator:
    """A new generator at a ``position``."""
    kind = getattr(np.random, at["state"]["bit_generator"])
    rng = np.random.Generator(kind(np.random.SeedSequence(**at["seeds"])))
    rng.bit_generator.state = at["state"]
    return rng
