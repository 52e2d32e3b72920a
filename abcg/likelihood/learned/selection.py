"""Model selection: the simplest estimator that fits a response on a validation set.

A network replaces the best regression only if it is clearly better. The same goes for what a
network sees and for its shape. Each round tests the family in use against the richest, since a
dependence that is left out makes the posterior wrong, and against one that is simpler, which may
learn faster. These trials are short. The winner of the last round is then trained at length.

A regression on earlier rows is seldom exact, since the weight of the past under a hidden state is
no polynomial in the parameters, and a short trial underrates a network there. So such a regression
meets the richest network once more, after part of its long training. It also loses if it is clearly
worse at one end of a parent's range: a polynomial that fits only the middle can be far too high
beyond it, and the chains would find that place. If neither is clearly better, the regression
serves, and the network stays as its *rival*. What the two disagree on is then part of the error,
which no other fit of the regression would show.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator, Examples
from abcg.likelihood.learned import descent
from abcg.likelihood.learned.contest import (
    CONTEST,
    beats,
    beats_in_a_tail,
    log_densities,
    mean_gain,
    scored,
    split,
)
from abcg.likelihood.learned.network import Network
from abcg.likelihood.learned.regressions import Regression, best_regression_of, dictionary_of
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import Response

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
    rival: "Selection | None" = None  # the richest network, beside a regression that it may beat
    shrinkage: float = 1.0  # a factor on the decay of a network's weights
    steps_done: int = 0  # of a network's final training

    @property
    def is_network(self) -> bool:
        """Whether a network beat the regressions."""
        return isinstance(self.estimator, Network)

    @property
    def trains_a_network(self) -> bool:
        """Whether the final fit does, if only as a rival."""
        return self.is_network or (self.rival is not None and self.remembers)

    def with_response(self, response: Response) -> "Selection":
        """Return it with other examples of the same response."""
        rival = self.rival and self.rival.with_response(response)
        return replace(self, response=response, rival=rival)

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
        before, after = (log_densities(self.estimator, each) for each in (examples, changed))
        return not np.allclose(before, after, atol=1e-4)

    def tuned(self, rng: np.random.Generator, effort: float) -> "Selection":
        """Begin the final training of its network, or of the rival, which may then take over."""
        if self.rival and self.remembers:
            return self._after_a_rematch(self.rival._with_its_shrinkage(rng, effort))
        if self.is_network and len(self.response.simulated.y) <= CONTEST.most_to_tune:
            return self._with_its_shrinkage(rng, effort)
        return replace(self, rival=None)

    def _with_its_shrinkage(self, rng: np.random.Generator, effort: float) -> "Selection":
        """Train its network further, and find how much the weights should shrink.

        Long training may learn a few noisy examples by heart, which no short trial shows. So the
        trial's network goes on under a weak and a strong shrinkage. The better is kept, with a
        shrinkage between the two, as far as the validation set favours each.
        """
        assert isinstance(self.estimator, Network)
        training, validation = split(self.response.simulated)
        steps = int(CONTEST.tuning * self._final_steps(effort))
        go_on = partial(descent.trained, network=self.estimator, examples=training, steps=steps)
        tasks = [
            partial(scored, partial(go_on, stream, shrinkage=shrinkage), validation)
            for stream, shrinkage in zip(rng.spawn(2), CONTEST.shrinkages, strict=True)
        ]
        (weak, weak_scores), (strong, strong_scores) = side_by_side(tasks)
        gain, standard_error = mean_gain(strong_scores, weak_scores, validation)
        share = special.ndtr(gain / max(CONTEST.standard_errors * standard_error, 1e-300))
        shrinkage = CONTEST.shrinkages[0] ** (1 - share) * CONTEST.shrinkages[1] ** share
        better, scores = (strong, strong_scores) if gain > 0 else (weak, weak_scores)
        return replace(self, estimator=better, scores=scores, shrinkage=shrinkage, steps_done=steps)

    def _after_a_rematch(self, rival: "Selection") -> "Selection":
        """Return the clear winner of this regression and its tuned rival, or else keep both."""
        _, validation = split(self.response.simulated)
        scores = log_densities(self.estimator, validation)
        rows_of_data = len(self.response.observed.y)
        wins_overall = beats(rival.scores, scores, validation, rows_of_data)
        if wins_overall or beats_in_a_tail(rival.scores, scores, validation):
            return rival
        is_decided = beats(scores, rival.scores, validation, rows_of_data)
        return replace(self, rival=None if is_decided else rival)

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
        regression = self.estimator.again(dictionary_of(few, self.covariates), few)
        return regression.completed(examples).refit(examples)

    def _final_steps(self, effort: float) -> int:
        return int(effort * FINAL_STEPS.on(self.response.simulated))


def select(
    rng: np.random.Generator, response: Response, covariates: int, family: Family, turn: int
) -> Selection:
    """Choose an estimator in the round ``turn``, starting from the last round's ``family``.

    The first ``covariates`` features of an example are its row's covariates.
    """
    training, validation = split(response.simulated)
    few = response.scales[0].amounts(training).thinned(CONTEST.most_to_choose_terms)
    terms = dictionary_of(few, covariates)
    regression, scale = best_regression_of(response, terms, few, validation)
    family = family._replace(warp=scale.warp, sees=family.sees if response.past else Sight.ROW)
    needs_network = bool(scale.masses) and not scale.is_discrete  # a regression has no masses

    def on_all_the_training_set() -> Regression:
        is_done = needs_network or len(few.y) == len(training.y)
        return regression if is_done else regression.refit(training)

    has_enough = len(training.y) >= FEWEST_FOR_A_NETWORK
    families = _tried_families(family, response, scale, turn) if needs_network or has_enough else []
    steps = TRIAL_STEPS.on(training)
    fits: list[Callable[[], Regression | Network]] = [on_all_the_training_set]
    for stream, tried in zip(rng.spawn(len(families)), families, strict=True):
        fits.append(partial(_new_network, stream, response, scale, training, tried, steps))
    # The richest takes longest, and so starts first.
    entries = side_by_side([partial(scored, fit, validation) for fit in reversed(fits)])[::-1]
    (best_regression, to_beat), *networks = entries

    trials = [
        Selection(response, tried, scale, network, covariates, scores)
        for tried, (network, scores) in zip(families, networks, strict=True)
    ]
    is_better = partial(beats, validation=validation, rows_of_data=len(response.observed.y))
    if trials:
        winner = trials[0]
        for trial in trials[1:]:
            if is_better(trial.scores, winner.scores):
                winner = trial
        if needs_network or is_better(winner.scores, to_beat):
            return winner
    assert not isinstance(best_regression, Network)
    refitted = best_regression.refit(response.simulated)
    richest = trials[-1] if trials else None
    return Selection(response, family, scale, refitted, covariates, to_beat, rival=richest)


def _tried_families(family: Family, response: Response, scale: Scale, turn: int) -> list[Family]:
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
    simpler = [other for other in rota[first:] + rota[:first] if other != family]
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
