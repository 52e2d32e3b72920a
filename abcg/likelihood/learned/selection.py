"""Model selection: the simplest estimator that fits a response on a validation set.

A network replaces the best regression only if it is clearly better. The same goes for what a
network sees and for its shape. Each round tests the family in use against the richest, since a
dependence that is left out makes the posterior wrong, and against one that is simpler, which may
learn faster. These trials are short. The winner of the last round is then trained at length.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from abcg.graph.values import Array
from abcg.likelihood.counts import CountRegression
from abcg.likelihood.examples import Estimator, Examples, evenly
from abcg.likelihood.learned import descent
from abcg.likelihood.learned.linear import NormalRegression
from abcg.likelihood.learned.network import Network
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import Response
from abcg.likelihood.terms import Dictionary

Regression = NormalRegression | CountRegression
E = TypeVar("E", bound=Estimator)
FEWEST_FOR_A_NETWORK = 100  # examples


class Steps(NamedTuple):
    """The steps of a training, which grow with the root of the number of examples."""

    factor: int
    least: int
    most: int

    def on(self, examples: Examples) -> int:
        """Return their number for these examples."""
        return int(np.clip(self.factor * len(examples.y) ** 0.5, self.least, self.most))


TRIAL_STEPS = Steps(factor=4, least=200, most=1200)
FINAL_STEPS = Steps(factor=20, least=600, most=24_000)


@dataclass(frozen=True)
class Contest:
    """How estimators are compared, and how much work each gets."""

    held_out: float = 0.2  # the share of the simulations that is in the validation set
    most_to_validate: int = 30_000  # examples; more would only cost time
    most_to_choose_terms: int = 6000  # likewise, in a round
    final_to_choose_terms: int = 20_000  # and in the final fit
    most_to_test_memory: int = 1000  # and to see whether an estimator depends on earlier rows
    standard_errors: float = 2.0  # by which a richer estimator must be better
    least_gain: float = 0.002  # and by so many nats in a row,
    least_gain_in_all: float = 0.5  # or else by so many in all of the data
    wildest: float = 10.0  # nats by which one row may count for an estimator
    far_share: float = 0.002  # of examples beyond a scale's knee, which could decide the contest
    jump_allowance: float = 1.0  # nats a row that a scale may lose, if it alone ends with the data
    early_rounds: int = 4  # in which a network with no memory is tried most often
    shrinkages: tuple[float, float] = (0.5, 3.0)  # the weak and the strong one, which are compared
    tuning: float = 0.4  # the share of the final steps after which they are
    most_to_tune: int = 500_000  # examples; more come round too seldom to be learned by heart


CONTEST = Contest()


class Sight(IntEnum):
    """What a network sees of a row. Each includes those before it."""

    ROW = 0  # its covariates, and its earlier responses
    PLACE = 1  # its place in the group, and the covariates of earlier rows
    PAST = 2  # the data of earlier rows


class Family(NamedTuple):
    """The scale and the parts of a network that a response was last found to need."""

    warp: str = ""
    sees: Sight = Sight.PAST
    shaped: bool = True


@dataclass(frozen=True, eq=False)
class Selection:
    """The estimator that won the contest for one response."""

    response: Response
    family: Family
    scale: Scale
    estimator: Regression | Network
    covariates: int  # how many of a row's first features are covariates
    scores: Array  # the estimator's log densities on the validation set
    shrinkage: float = 1.0  # a factor on the decay of a network's weights
    steps_done: int = 0  # of a network's final training

    @property
    def is_network(self) -> bool:
        """Whether a network beat the regressions."""
        return isinstance(self.estimator, Network)

    @cached_property
    def remembers(self) -> bool:
        """Whether the estimator changes with anything of the earlier rows."""
        past = self.response.past
        if not past:
            return False
        examples = self.response.simulated.thinned(CONTEST.most_to_test_memory)
        changed = replace(
            examples, context=examples.context.copy(), numbers=examples.numbers.copy()
        )
        changed.context[:, -past:] += 1
        changed.numbers[:, -1] += 1
        before, after = (_scores(self.estimator, each) for each in (examples, changed))
        return not np.allclose(before, after, atol=1e-4)

    def tuned(self, rng: np.random.Generator, effort: float) -> "Selection":
        """Begin a network's final training, and find how much its weights should shrink.

        Long training may learn a few noisy examples by heart, which no short trial shows. So the
        trial's network goes on under a weak and a strong shrinkage. The better is kept, with a
        shrinkage between the two, as far as the validation set favours each.
        """
        examples = self.response.simulated
        if not isinstance(self.estimator, Network) or len(examples.y) > CONTEST.most_to_tune:
            return self
        training, validation = _split(examples)
        steps = int(CONTEST.tuning * self._final_steps(effort))
        go_on = partial(descent.trained, network=self.estimator, examples=training, steps=steps)
        tasks = [
            partial(_scored, partial(go_on, stream, shrinkage=shrinkage), validation)
            for stream, shrinkage in zip(rng.spawn(2), CONTEST.shrinkages, strict=True)
        ]
        (weak, weak_scores), (strong, strong_scores) = side_by_side(tasks)
        gain, standard_error = _gain(strong_scores, weak_scores, validation)
        share = special.ndtr(gain / max(CONTEST.standard_errors * standard_error, 1e-300))
        shrinkage = CONTEST.shrinkages[0] ** (1 - share) * CONTEST.shrinkages[1] ** share
        better = strong if gain > 0 else weak
        return replace(self, estimator=better, shrinkage=shrinkage, steps_done=steps)

    def completed(self, rng: np.random.Generator, effort: float) -> Estimator:
        """Return the final estimator, on all the simulations. A network goes on from its weights.

        ``effort`` is the share of the full training that this response gets.
        """
        examples = self.response.simulated
        if not isinstance(self.estimator, Network):
            return self.replicate(rng, np.ones(len(examples.parents), bool), effort)
        left = self._final_steps(effort) - self.steps_done
        return descent.trained(rng, self.estimator, examples, left, self.shrinkage)

    def replicate(self, rng: np.random.Generator, kept: Array, effort: float) -> Estimator:
        """Fit the same kind of estimator afresh, to the simulations that are ``kept``."""

        def among_them(examples: Examples) -> Examples:
            some = kept[examples.owner]
            return examples.where(some) if 0 < some.sum() < len(some) else examples

        examples = among_them(self.response.simulated)
        if isinstance(self.estimator, Network):
            steps = self._final_steps(effort)
            return _new_network(
                rng, self.response, self.scale, examples, self.family, steps, self.shrinkage
            )
        # The terms are chosen again, since a weak one that is left out is part of the error.
        few = among_them(self.response.simulated.thinned(CONTEST.final_to_choose_terms))
        regression = self.estimator.again(_dictionary(few, self.covariates), few)
        return regression.completed(examples).refit(examples)

    def _final_steps(self, effort: float) -> int:
        return int(effort * FINAL_STEPS.on(self.response.simulated))


def select(
    rng: np.random.Generator, response: Response, covariates: int, family: Family, turn: int
) -> Selection:
    """Choose an estimator in the round ``turn``, starting from the last round's ``family``.

    The first ``covariates`` features of an example are its row's covariates.
    """
    training, validation = _split(response.simulated)
    few = response.scales[0].amounts(training).thinned(CONTEST.most_to_choose_terms)
    regression, scale = _best_regression(response, _dictionary(few, covariates), few, validation)
    family = family._replace(warp=scale.warp, sees=family.sees if response.past else Sight.ROW)
    needs_network = bool(scale.masses) and not scale.is_discrete  # a regression has no masses

    def on_all_the_training_set() -> Regression:
        is_done = needs_network or len(few.y) == len(training.y)
        return regression if is_done else regression.refit(training)

    has_enough = len(training.y) >= FEWEST_FOR_A_NETWORK
    families = _rivals(family, response, scale, turn) if needs_network or has_enough else []
    steps = TRIAL_STEPS.on(training)
    fits: list[Callable[[], Regression | Network]] = [on_all_the_training_set]
    for stream, rival in zip(rng.spawn(len(families)), families, strict=True):
        fits.append(partial(_new_network, stream, response, scale, training, rival, steps))
    # The richest takes longest, and so starts first.
    entries = side_by_side([partial(_scored, fit, validation) for fit in reversed(fits)])[::-1]
    (best_regression, to_beat), *networks = entries

    least = min(CONTEST.least_gain, CONTEST.least_gain_in_all / max(len(response.observed.y), 1))

    def beats(ours: Array, theirs: Array) -> bool:
        gain, standard_error = _gain(ours, theirs, validation)
        return bool(gain > max(CONTEST.standard_errors * standard_error, least))

    if networks:
        winner = 0
        for index in range(1, len(networks)):
            if beats(networks[index][1], networks[winner][1]):
                winner = index
        network, scores = networks[winner]
        if needs_network or beats(scores, to_beat):
            return Selection(response, families[winner], scale, network, covariates, scores)
    assert not isinstance(best_regression, Network)
    refitted = best_regression.refit(response.simulated)
    return Selection(response, family, scale, refitted, covariates, to_beat)


def _best_regression(
    response: Response, terms: Dictionary, few: Examples, validation: Examples
) -> tuple[Regression, Scale]:
    """Return the best regression, and the scale of the best normal one, which a network takes."""
    amounts = response.scales[0].amounts(validation)
    fits = _regressions(response, terms, few)
    entries = side_by_side([partial(_scored, fit, amounts) for fit in fits])
    regressions = [regression for regression, _ in entries]
    scores = np.array([scores for _, scores in entries])
    regrets = np.minimum(scores.max(axis=0) - scores, CONTEST.wildest).mean(axis=1)
    if response.jumps:
        unbounded = [isinstance(r, NormalRegression) and not r.scale.bounds for r in regressions]
        regrets += CONTEST.jump_allowance * np.array(unbounded)
    ranked = [regressions[index] for index in np.argsort(regrets, kind="stable")]
    best = next(each.scale for each in ranked if isinstance(each, NormalRegression))
    # That one may have had its knee removed, which a network needs.
    scale = next(s for s in response.scales if s.bounds is best.bounds and s.warp == best.warp)
    return ranked[0], scale


def _regressions(
    response: Response, terms: Dictionary, examples: Examples
) -> Iterator[Callable[[], Regression]]:
    """Yield a function that fits each regression which could suit the response."""
    for scale in response.scales:
        yield partial(NormalRegression.fit, terms, scale, examples)
        # Under a vague prior, a line that holds everywhere would be bent by the scale's knee.
        if np.mean(np.abs(scale.point(examples)) > scale.knee) > CONTEST.far_share:
            yield partial(NormalRegression.fit, terms, replace(scale, knee=np.inf), examples)

    scale = response.scales[0]
    both = (response.simulated, response.observed)
    if scale.step != 1 or any(((each.y < 0) | (each.y % 1 > 0)).any() for each in both):
        return
    fit = partial(CountRegression.fit, terms, examples, largest=10 + 10 * response.observed.y.max())
    highest = max(each.y.max() for each in both)
    if highest > 1:
        yield fit
    if any(mass.side > 0 and mass.value == highest for mass in scale.masses):
        yield partial(fit, trials=highest)
    for column in range(examples.numbers.shape[1]):
        if all(_could_be_trials(each.numbers[:, column], each.y) for each in both):
            yield partial(fit, column=column)


def _could_be_trials(numbers: Array, counts: Array) -> bool:
    return bool(((counts <= numbers) & (numbers % 1 == 0)).all())


def _dictionary(examples: Examples, covariates: int) -> Dictionary:
    return Dictionary(examples, examples.parents.shape[1] // 2, covariates)


def _rivals(family: Family, response: Response, scale: Scale, turn: int) -> list[Family]:
    """List a simpler family, the present one and the richest. The simpler ones take turns."""
    richest = family._replace(sees=Sight.PAST if response.past else Sight.ROW, shaped=True)
    unshaped = family._replace(shaped=scale.categorical)
    row_only = family._replace(sees=Sight.ROW)
    no_memory = family._replace(sees=min(Sight.PLACE, family.sees))
    if turn < CONTEST.early_rounds:
        rota = [row_only, unshaped, row_only, no_memory]
    else:
        rota = [unshaped, no_memory, row_only]
    first = turn % len(rota)
    simpler = [rival for rival in rota[first:] + rota[:first] if rival != family]
    return list(dict.fromkeys([*simpler[:1], family, richest]))


def _new_network(
    rng: np.random.Generator,
    response: Response,
    scale: Scale,
    examples: Examples,
    family: Family,
    steps: int,
    shrinkage: float = 1.0,
) -> Network:
    width = examples.context.shape[1]
    seen = {Sight.ROW: response.of_the_row, Sight.PLACE: width - response.past, Sight.PAST: width}
    network = descent.untrained(
        rng, scale, examples, response.past, seen[family.sees], family.shaped
    )
    return descent.trained(rng, network, examples, steps, shrinkage)


def _split(examples: Examples) -> tuple[Examples, Examples]:
    """Return the training set and the validation set. The rows of a simulation stay together."""
    held_out = (evenly(len(examples.parents)) >= 1 - CONTEST.held_out)[examples.owner]
    if held_out.all() or not held_out.any():
        held_out = evenly(len(held_out)) < CONTEST.held_out
    training = examples.where(~held_out) if len(held_out) > 1 else examples
    return training, examples.where(held_out).thinned(CONTEST.most_to_validate)


def _scored(fit: Callable[[], E], validation: Examples) -> tuple[E, Array]:
    estimator = fit()
    return estimator, _scores(estimator, validation)


def _scores(estimator: Estimator, examples: Examples) -> Array:
    """Return each example's log density, with a finite stand-in for the impossible."""
    found = estimator.bind(examples)(examples.parents[None])[0]
    return np.nan_to_num(found, nan=-1e9, neginf=-1e9)


def _gain(ours: Array, theirs: Array, examples: Examples) -> tuple[float, float]:
    """Return by how much the first scores are better on average, and the standard error of that."""
    gain = (ours - theirs).clip(-CONTEST.wildest, CONTEST.wildest)
    by_simulation = np.bincount(examples.owner, gain - gain.mean())
    return gain.mean(), float(np.linalg.norm(by_simulation)) / len(gain)
