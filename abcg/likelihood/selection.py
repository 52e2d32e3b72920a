"""Model selection: the simplest estimator that fits a response on a validation set.

A network replaces the linear model only if it is clearly better. The same goes for a network that
remembers earlier rows, and for one with a learned shape; each round tests one of those two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.features import Examples
from abcg.likelihood.learned import Estimator
from abcg.likelihood.linear import Count, Dictionary, Normal
from abcg.likelihood.scale import Scale
from abcg.likelihood.training import Response

HELD_OUT = 5  # one simulation in so many is in the validation set
MOST_TO_CHOOSE_TERMS, MOST_TO_VALIDATE = 6000, 30_000  # more would only cost time
FEWEST_FOR_A_NETWORK = 100  # examples
CLEARLY, LEAST_GAIN = 2.0, 0.002  # standard errors, and nats a row
FAR_EXAMPLES = 0.002  # a share of examples beyond the knee that could decide the selection
WILDEST = 10.0  # nats by which one row may count for an estimator
# Steps of training grow with the root of the number of examples, between these limits.
TRIAL_STEPS, FINAL_STEPS = (4, 200, 1200), (16, 400, 10_000)


class Family(NamedTuple):
    """The scale and the parts of a network that a response was last found to need."""

    warp: str = ""
    remembers: bool = True
    shaped: bool = True


@dataclass(frozen=True, eq=False)
class Selection:
    """``linear`` is the best linear model, and is the ``estimator`` unless a network beat it."""

    response: Response
    family: Family
    scale: Scale
    linear: Normal | Count
    estimator: Estimator

    @property
    def is_network(self) -> bool:
        return self.estimator is not self.linear

    def refit(self, rng: np.random.Generator, examples: Examples, effort: float) -> Estimator:
        """The same kind of estimator on these examples, with a share of the final ``effort``."""
        if not self.is_network:
            return self.linear.completed(examples).refit(examples)
        steps = int(effort * _steps(examples, *FINAL_STEPS))
        return _network(rng, self.response, self.scale, examples, self.family, steps)


def select(
    rng: np.random.Generator, response: Response, covariates: int, family: Family, turn: int
) -> Selection:
    """The first ``covariates`` features of a example are its own covariates."""
    examples = response.simulated
    held_out = (rng.permutation(len(examples.parents)) % HELD_OUT == 0)[examples.owner]
    if held_out.all() or not held_out.any():
        held_out = np.arange(len(held_out)) % HELD_OUT == 0
    training, validation = (
        examples.where(~held_out),
        _some(rng, examples.where(held_out), MOST_TO_VALIDATE),
    )

    def scores(estimator: Estimator) -> Array:
        return np.nan_to_num(
            estimator.bind(validation)(examples.parents[None])[0], nan=-1e9, neginf=-1e9
        )

    few = _some(rng, training, MOST_TO_CHOOSE_TERMS)
    lines = list(
        _linear(response, Dictionary(few, examples.parents.shape[1] // 2, covariates), few)
    )
    scored = [scores(line) for line in lines]
    top = np.max(scored, axis=0)
    order = np.argsort([np.minimum(top - own, WILDEST).mean() for own in scored], kind="stable")
    ranked = [lines[i] for i in order]
    warp = next(line.scale.warp for line in ranked if isinstance(line, Normal))
    scale = next(own for own in response.scales if own.step or own.warp == warp)
    family = family._replace(warp=scale.warp, remembers=family.remembers and bool(response.past))
    best = ranked[0] if len(few.y) == len(training.y) else ranked[0].refit(training)

    if len(training.y) >= FEWEST_FOR_A_NETWORK:
        train = partial(
            _network, rng, response, scale, training, steps=_steps(training, *TRIAL_STEPS)
        )
        network, to_beat = train(family), scores(best)
        own = scores(network)
        tested = "remembers" if turn % 2 and response.past else "shaped"
        needed = getattr(family, tested)
        if not needed or _gain(own, to_beat, validation) > 0:
            other_family = family._replace(**{tested: not needed})  # type: ignore[arg-type]
            other = train(other_family)
            with_it, without = (own, scores(other)) if needed else (scores(other), own)
            if (_gain(with_it, without, validation) > 0) != needed:
                network, family, own = other, other_family, without if needed else with_it
        if _gain(own, to_beat, validation) > 0:
            return Selection(response, family, scale, best, network)
    best = best.refit(examples)
    return Selection(response, family, scale, best, best)


def _linear(response: Response, terms: Dictionary, examples: Examples) -> Iterator[Normal | Count]:
    for scale in response.scales:
        yield Normal.fit(terms, scale, examples)
        # Under a vague prior, a line that holds everywhere would be bent by the scale's knee.
        if np.mean(np.abs(scale.point(examples.y)) > scale.knee) > FAR_EXAMPLES:
            yield Normal.fit(terms, replace(scale, knee=np.inf), examples)
    both = (response.simulated, response.observed)
    if response.scales[0].step != 1 or any(((c.y < 0) | (c.y % 1 > 0)).any() for c in both):
        return
    largest, highest = 10 + 10 * response.observed.y.max(), max(c.y.max() for c in both)
    if highest > 1:
        yield Count.fit(terms, examples, largest)
    if highest <= response.scales[0].highest < np.inf:
        yield Count.fit(terms, examples, largest, trials=highest)
    for column in range(examples.counts.shape[1]):
        if all((c.y <= c.counts[:, column]).all() for c in both):
            yield Count.fit(terms, examples, largest, column=column)


def _network(
    rng: np.random.Generator,
    response: Response,
    scale: Scale,
    examples: Examples,
    family: Family,
    steps: int,
) -> Estimator:
    from abcg.likelihood.network import train  # JAX takes seconds to import

    return train(rng, scale, examples, response.past, family.remembers, family.shaped, steps)


def _gain(ours: Array, theirs: Array, examples: Examples) -> float:
    """By how much the first scores are better, beyond chance and beyond what would matter."""
    gain = (ours - theirs).clip(-WILDEST, WILDEST)
    by_simulation = np.bincount(examples.owner, gain - gain.mean())
    return gain.mean() - max(CLEARLY * np.linalg.norm(by_simulation) / len(gain), LEAST_GAIN)


def _steps(examples: Examples, rate: int, least: int, most: int) -> int:
    return int(np.clip(rate * len(examples.y) ** 0.5, least, most))


def _some(rng: np.random.Generator, examples: Examples, most: int) -> Examples:
    count = len(examples.y)
    return (
        examples
        if count <= most
        else examples.where(np.sort(rng.choice(count, most, replace=False)))
    )
