"""Model selection: the simplest estimator that fits a response on a validation set.

A network replaces the linear model only if it is clearly better. The same goes for what a network
sees and for its shape. Each round tests the family in use against the richest, since a dependence
that is left out makes the posterior wrong, and against one that is simpler, which may learn faster.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.graph.node import Array
from abcg.likelihood.counts import CountRegression
from abcg.likelihood.examples import Estimator, Examples, evenly
from abcg.likelihood.learned.linear import NormalRegression
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import Response
from abcg.likelihood.terms import Dictionary

HELD_OUT = 0.2  # the share of the simulations that is in the validation set
MOST_TO_CHOOSE_TERMS, MOST_TO_VALIDATE = 6000, 30_000  # more would only cost time
FINAL_TO_CHOOSE_TERMS = 20_000
FEWEST_FOR_A_NETWORK = 100  # examples
PROBED = 1000  # examples, to see what an estimator depends on
CLEARLY = 2.0  # standard errors
LEAST_GAIN, LEAST_IN_ALL = 0.002, 0.5  # nats that matter: in a row, or else in all of the data
FAR_EXAMPLES = 0.002  # a share of examples beyond the knee that could decide the selection
WILDEST = 10.0  # nats by which one row may count for an estimator
FOR_A_JUMP = 1.0  # nats a row that a scale may lose, if it alone can end where the density does
# Steps of training grow with the root of the number of examples, between these limits.
TRIAL_STEPS, FINAL_STEPS = (4, 200, 1200), (20, 600, 24_000)
SHRINKAGES, TUNING = (0.5, 3.0), 0.7  # the two that are compared, and their share of the training
MOST_TO_TUNE = 500_000  # examples; more come round too seldom to be learned by heart
OWN, PLACE, PAST = range(3)  # what a network sees of a row; each includes those before it


class Family(NamedTuple):
    """The scale and the parts of a network that a response was last found to need."""

    warp: str = ""
    sees: int = PAST
    shaped: bool = True
    shrinkage: float = 1.0  # a factor on the decay of its weights


@dataclass(frozen=True, eq=False)
class Selection:
    """``linear`` is the best linear model, and is the ``estimator`` unless a network beat it."""

    response: Response
    family: Family
    scale: Scale
    linear: NormalRegression | CountRegression
    estimator: Estimator
    covariates: int  # the first so many features of a row
    scores: Array  # the estimator's, on the validation set

    @property
    def is_network(self) -> bool:
        return self.estimator is not self.linear

    @cached_property
    def remembers(self) -> bool:
        """Whether the estimator changes with anything of the earlier rows."""
        examples, past = self.response.simulated.thinned(PROBED), self.response.past
        if not past:
            return False
        context, numbers = examples.context.copy(), examples.numbers.copy()
        context[:, -past:] += 1
        numbers[:, -1] += 1
        changed = replace(examples, context=context, numbers=numbers)
        before, after = (_scores(self.estimator, own) for own in (examples, changed))
        return not np.allclose(before, after, atol=1e-4)

    def on(self, response: Response) -> "Selection":
        """For more examples of the same response."""
        return replace(self, response=response)

    def tuned(self, rng: np.random.Generator, effort: float) -> "Selection":
        """With a shrinkage between two that were tried, as far as the validation set favours each.

        Long training may learn a few noisy examples by heart, which no short trial shows.
        """
        examples = self.response.simulated
        if not self.is_network or len(examples.y) > MOST_TO_TUNE:
            return self
        training, validation = _split(examples)

        def scores(rng: np.random.Generator, shrinkage: float) -> Array:
            family = self.family._replace(shrinkage=shrinkage)
            return _scores(self._trained(rng, training, family, TUNING * effort), validation)

        pairs = zip(rng.spawn(2), SHRINKAGES, strict=True)
        weak, strong = side_by_side([partial(scores, *pair) for pair in pairs])
        gain, noise = _gain(strong, weak, validation)
        share = special.ndtr(gain / max(CLEARLY * noise, 1e-300))
        shrinkage = SHRINKAGES[0] ** (1 - share) * SHRINKAGES[1] ** share
        return replace(self, family=self.family._replace(shrinkage=shrinkage))

    def refit(self, rng: np.random.Generator, kept: Array, effort: float) -> Estimator:
        """The same kind of estimator on the simulations ``kept``, with a share of the training."""

        def among(examples: Examples) -> Examples:
            some = kept[examples.owner]
            return examples.where(some) if 0 < some.sum() < len(some) else examples

        every = self.response.simulated
        if self.is_network:
            return self._trained(rng, among(every), self.family, effort)
        # The terms are chosen again, since a weak one that is left out is part of the error.
        few, examples = among(every.thinned(FINAL_TO_CHOOSE_TERMS)), among(every)
        line = self.linear.again(_dictionary(few, self.covariates), few)
        return line.completed(examples).refit(examples)

    def _trained(
        self, rng: np.random.Generator, examples: Examples, family: Family, effort: float
    ) -> Estimator:
        steps = int(effort * _steps(self.response.simulated, *FINAL_STEPS))
        return _network(rng, self.response, self.scale, examples, family, steps)


def select(
    rng: np.random.Generator, response: Response, covariates: int, family: Family, turn: int
) -> Selection:
    """The first ``covariates`` features of an example are its own covariates."""
    examples = response.simulated
    training, validation = _split(examples)
    least = min(LEAST_GAIN, LEAST_IN_ALL / max(len(response.observed.y), 1))

    def beats(ours: Array, theirs: Array) -> bool:
        """Beyond chance, and beyond what would matter."""
        gain, noise = _gain(ours, theirs, validation)
        return bool(gain > max(CLEARLY * noise, least))

    amounts = response.scales[0].amounts
    few = amounts(training).thinned(MOST_TO_CHOOSE_TERMS)
    lines = list(_linear(response, _dictionary(few, covariates), few))
    scored = [_scores(line, amounts(validation)) for line in lines]
    top = np.max(scored, axis=0)
    regrets = np.minimum(top - scored, WILDEST).mean(axis=1)
    unbounded = [isinstance(line, NormalRegression) and not line.scale.bounds for line in lines]
    order = np.argsort(regrets + FOR_A_JUMP * response.jumps * np.array(unbounded), kind="stable")
    ranked = [lines[i] for i in order]
    scale = next(line.scale for line in ranked if isinstance(line, NormalRegression))
    scale = next(
        own for own in response.scales if own.bounds is scale.bounds and own.warp == scale.warp
    )
    family = family._replace(warp=scale.warp, sees=family.sees if response.past else OWN)
    has_masses = bool(scale.masses) and not scale.is_discrete
    best = ranked[0] if has_masses or len(few.y) == len(training.y) else ranked[0].refit(training)
    to_beat = _scores(best, validation)

    if has_masses or len(training.y) >= FEWEST_FOR_A_NETWORK:
        families, steps = _rivals(family, response, scale, turn), _steps(training, *TRIAL_STEPS)
        streams = rng.spawn(len(families))
        tasks = [
            partial(_network, own, response, scale, training, rival, steps)
            for own, rival in zip(streams, families, strict=True)
        ]
        networks = side_by_side(tasks)
        found, winner = [_scores(network, validation) for network in networks], 0
        for index in range(1, len(families)):
            winner = index if beats(found[index], found[winner]) else winner
        if has_masses or beats(found[winner], to_beat):
            return Selection(
                response, families[winner], scale, best, networks[winner], covariates, found[winner]
            )
    best = best.refit(examples)
    return Selection(response, family, scale, best, best, covariates, to_beat)


def _split(examples: Examples) -> tuple[Examples, Examples]:
    """The training set and the validation set. The rows of a simulation stay together."""
    held_out = (evenly(len(examples.parents)) >= 1 - HELD_OUT)[examples.owner]
    if held_out.all() or not held_out.any():
        held_out = evenly(len(held_out)) < HELD_OUT
    training = examples.where(~held_out) if len(held_out) > 1 else examples
    return training, examples.where(held_out).thinned(MOST_TO_VALIDATE)


def _scores(estimator: Estimator, examples: Examples) -> Array:
    found = estimator.bind(examples)(examples.parents[None])[0]
    return np.nan_to_num(found, nan=-1e9, neginf=-1e9)


def _gain(ours: Array, theirs: Array, examples: Examples) -> tuple[float, float]:
    """By how much the first scores are better, and the standard error of that."""
    gain = (ours - theirs).clip(-WILDEST, WILDEST)
    by_simulation = np.bincount(examples.owner, gain - gain.mean())
    return gain.mean(), float(np.linalg.norm(by_simulation)) / len(gain)


def _rivals(family: Family, response: Response, scale: Scale, turn: int) -> list[Family]:
    """From the simplest to the richest."""
    richest = family._replace(sees=PAST if response.past else OWN, shaped=True)
    unshaped = family._replace(shaped=scale.categorical)
    blind, forgetful = (family._replace(sees=min(sees, family.sees)) for sees in (OWN, PLACE))
    turns = (blind, unshaped, blind, forgetful) if turn < 4 else (unshaped, forgetful, blind)
    simpler = [own for own in np.roll(range(len(turns)), -turn) if turns[own] != family]
    return list(dict.fromkeys([*(turns[own] for own in simpler[:1]), family, richest]))


def _dictionary(examples: Examples, covariates: int) -> Dictionary:
    return Dictionary(examples, examples.parents.shape[1] // 2, covariates)


def _linear(
    response: Response, terms: Dictionary, examples: Examples
) -> Iterator[NormalRegression | CountRegression]:
    for scale in response.scales:
        yield NormalRegression.fit(terms, scale, examples)
        # Under a vague prior, a line that holds everywhere would be bent by the scale's knee.
        if np.mean(np.abs(scale.point(examples)) > scale.knee) > FAR_EXAMPLES:
            yield NormalRegression.fit(terms, replace(scale, knee=np.inf), examples)
    both, scale = (response.simulated, response.observed), response.scales[0]
    if scale.step != 1 or any(((c.y < 0) | (c.y % 1 > 0)).any() for c in both):
        return
    largest, highest = 10 + 10 * response.observed.y.max(), max(c.y.max() for c in both)
    if highest > 1:
        yield CountRegression.fit(terms, examples, largest)
    if any(mass.side > 0 and mass.value == highest for mass in scale.masses):
        yield CountRegression.fit(terms, examples, largest, trials=highest)
    for column in range(examples.numbers.shape[1]):
        if all(
            ((c.y <= c.numbers[:, column]) & (c.numbers[:, column] % 1 == 0)).all() for c in both
        ):
            yield CountRegression.fit(terms, examples, largest, column=column)


def _network(
    rng: np.random.Generator,
    response: Response,
    scale: Scale,
    examples: Examples,
    family: Family,
    steps: int,
) -> Estimator:
    from abcg.likelihood.learned.soap import train  # JAX takes seconds to import

    width = examples.context.shape[1]
    seen = (response.own, width - response.past, width)[family.sees]
    return train(rng, scale, examples, response.past, seen, family.shaped, steps, family.shrinkage)


def _steps(examples: Examples, rate: int, least: int, most: int) -> int:
    return int(np.clip(rate * len(examples.y) ** 0.5, least, most))
