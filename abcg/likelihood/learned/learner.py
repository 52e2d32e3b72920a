"""Learn a node's likelihood from its simulated data alone, and measure the error of that.

In each round, `training.py` turns the simulations into examples, and `selection.py` chooses an
estimator for each response. After the last round those are fitted at length.

Three kinds of error are measured:

- Chance. A fit to a random half of the simulations differs from the fit to all of them by as much
  as that differs from the truth (Politis and Romano, 1994). The halves also get less training, so
  what is still smoothed away, or not yet learned, shows too. A regression's rival, if it has
  one, makes every other such fit. More simulations cure this.
- Information that every fit misses, by the test of `residuals.py`. They usually cure this too.
- Misfit, by the test of `score.py`. More simulations may not cure it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.graph.values import Array
from abcg.likelihood.examples import Estimator
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.learned.ordering import promising_order
from abcg.likelihood.learned.residuals import missed_variance
from abcg.likelihood.learned.score import Scores
from abcg.likelihood.learned.selection import Family, Selection, select
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import TrainingSet
from abcg.likelihood.learner import Learner
from abcg.likelihood.parents import Parents
from abcg.likelihood.protocol import ErrorShare, Posterior, Simulations
from abcg.likelihood.table import RowTable
from abcg.likelihood.trained import Covariates, Ellipsoid, Trained

FINAL_EXAMPLES = 1_500_000  # the most that are kept for the final training, which needs no more


@dataclass(frozen=True)
class LearnerLimits:
    """The limits of a learner's work."""

    most_responses: int = 16  # in a row; each has a density of its own to learn
    quick_examples: int = 250_000  # the most that are kept for a round's short trials
    halves: int = 4  # fits to half of the simulations, which show the error
    effort_of_a_half: float = 0.3  # its training, over that of the fit to all
    tries_of_an_order: int = 2  # rounds in which the rows may be sorted by one covariate, on trial


LIMITS = LearnerLimits()


class _Contested(NamedTuple):
    """A training set, and the estimator that was chosen on it for each response."""

    training: TrainingSet
    selections: list[Selection]

    @property
    def remembers(self) -> bool:
        return any(selection.remembers for selection in self.selections)

    def validation_score(self) -> tuple[float, float]:
        """Return the mean log density of a row, without the worst, and its standard error."""
        scores = [np.maximum(s.scores, np.quantile(s.scores, 0.01)) for s in self.selections]
        variance = sum(each.var() / len(each) for each in scores)
        return sum(each.mean() for each in scores), variance**0.5


class DensityLearner(Learner):
    """Learns the density of a node's data, or that of its ``summaries`` if it has any.

    With ``measured`` false its error is not wanted, and the halves are not fitted.
    """

    def __init__(
        self,
        simulator: Simulator,
        node: Node,
        summaries: Sequence[Summary] = (),
        measured: bool = True,
    ) -> None:
        self.measured = measured
        self.inflation = 1.0  # more, where some simulations came from another learned likelihood
        self._node = node
        self._table_of = partial(RowTable, simulator, node, summaries)
        self._table = self._table_of()  # in the order of the data, as the simulations are
        self._order_by: str | None = None  # the covariate by which rows are now sorted
        self._orders_tried: Counter[str] = Counter()
        self._rounds: list[list[Simulations]] = []
        self._latest: _Contested | None = None
        self._final_fits: list[LearnedLikelihood] = []  # to all simulations, then to the halves

        RowFeatures(self._table)  # it refuses now a covariate that it could not use later
        responses = self._table.data.shape[-1]
        if responses > LIMITS.most_responses:
            raise Unsuitable(
                f"each row of '{node.name}' has {responses} values, and it can learn "
                f"{LIMITS.most_responses}",
                "give those data a smaller summary",
            )

    @property
    @override
    def node(self) -> Node:
        return self._node

    @property
    @override
    def sizes(self) -> Array:
        return self._table.sizes

    @property
    @override
    def provisional(self) -> bool:
        return False

    @property
    @override
    def enough(self) -> bool:
        return False

    @property
    @override
    def obstacle(self) -> str:
        return ""

    @property
    def training(self) -> TrainingSet:
        """The training set of the latest fit."""
        assert self._latest is not None
        return self._latest.training

    @property
    def selections(self) -> list[Selection]:
        """The choice for each response in the latest fit; there is none before the first."""
        return self._latest.selections if self._latest else []

    @override
    def add(self, simulations: Sequence[Simulations]) -> None:
        self._rounds.append([])
        for part in simulations:
            data = self._table.as_rows(part.results)
            data[:, np.isnan(self._table.data[part.group, : data.shape[1]])] = np.nan
            self._rounds[-1].append(part._replace(results=data))

    @override
    def fit(self, rng: np.random.Generator) -> LearnedLikelihood:
        families = {s.response.features.response: s.family for s in self.selections}
        self._latest = self._contest(rng, self._order_by, families)
        order = promising_order(self.training)
        if order and self._orders_tried[order] < LIMITS.tries_of_an_order:
            self._orders_tried[order] += 1
            reordered = self._contest(rng, order, {})
            score, standard_error = reordered.validation_score()
            if score > self._latest.validation_score()[0] + standard_error and reordered.remembers:
                self._latest = reordered
                self._order_by = order
        return self._likelihood([selection.estimator for selection in self.selections])

    @override
    def final(self, rng: np.random.Generator) -> LearnedLikelihood:
        training = self.training
        selections = self.selections
        if training.examples > LIMITS.quick_examples:
            selections = [
                selection.with_response(training.again(rng, selection.response, FINAL_EXAMPLES))
                for selection in selections
            ]
        # Several networks share the training, so that a row of many responses stays affordable.
        effort = 1 / max(sum(selection.trains_a_network for selection in selections), 1) ** 0.5
        self._latest = _Contested(training, [each.tuned(rng, effort) for each in selections])

        # The halves are fitted now, since the cores have room for them beside the whole.
        stream, *streams = rng.spawn(1 + LIMITS.halves)
        tasks = [partial(self._fit_to_all, stream, effort)]
        if self.measured:
            tasks += [
                partial(self._fit_to_half, stream, effort, by_rivals=index % 2 == 1)
                for index, stream in enumerate(streams)
            ]
        self._final_fits = side_by_side(tasks)
        return self._final_fits[0]

    @override
    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        training = self.training
        simulator = training.table.simulator
        theta = posterior.standardised[:, posterior.tested]
        # How one sd of each tested column moves the parents: (columns, groups, features).
        directions = np.empty((theta.shape[1], training.table.groups, training.parents.shape[1]))
        outside = False
        for groups, parents in Parents(simulator, self._table.node, posterior.values).by_groups():
            features = training.features(parents)
            centred = features - features.mean(axis=0)
            directions[:, groups] = np.einsum("ngf,nm->mgf", centred, theta) / len(theta)
            outside |= training.features.misses(features)
        estimators = [estimator for _, estimator in self._final_fits[0].factors]
        shift = np.asarray(self._final_fits[0].shift)

        def missed() -> Array:
            variances = [
                missed_variance(rng, selection.response, estimator, shift, directions)
                for selection, estimator in zip(self.selections, estimators, strict=True)
            ]
            return sum(variances, np.zeros(len(directions)))

        scores = self._scores(np.ones_like(training.near))
        tasks: list[Callable[[], Any]] = [
            missed,
            partial(scores.test, estimators, shift, directions),
            partial(self.trained().error, simulator, posterior),
        ]
        missed_part, score_test, by_halves = side_by_side(tasks)
        variance = by_halves.variance.copy()
        variance[posterior.tested] += missed_part
        return ErrorShare(variance, score_test, outside, widening=by_halves.widening)

    @override
    def trained(self) -> Trained:
        training = self.training
        likelihood, *halves = self._final_fits
        return Trained(
            likelihood,
            halves,
            self.inflation if halves else np.nan,
            Covariates(training.table, training.rows),
            Ellipsoid(training.features, training.parents, training.near),
        )

    def _contest(
        self, rng: np.random.Generator, order_by: str | None, families: dict[int, Family]
    ) -> _Contested:
        """Choose the estimators, with the rows in this order and the last round's ``families``."""
        table = self._table_of(order_by=order_by)
        training = TrainingSet(table, RowFeatures(table), self._rounds)
        turn = len(self._rounds) - 1
        warps = {response: family.warp for response, family in families.items()}
        selections = []
        for response in training.responses(rng, warps, LIMITS.quick_examples):
            family = families.get(response.features.response, Family())
            selections.append(select(rng, response, training.rows.covariates, family, turn))
        return _Contested(training, selections)

    def _fit_to_all(self, rng: np.random.Generator, effort: float) -> LearnedLikelihood:
        estimators = [selection.completed(rng, effort) for selection in self.selections]
        return self._corrected(estimators, np.ones_like(self.training.near))

    def _fit_to_half(
        self, rng: np.random.Generator, effort: float, by_rivals: bool
    ) -> LearnedLikelihood:
        """Fit a random half of the simulations, with each selection's rival if ``by_rivals``."""
        kept = rng.permutation(len(self.training.parents)) % 2 == 0
        effort *= LIMITS.effort_of_a_half
        selections = [each.rival if by_rivals and each.rival else each for each in self.selections]
        estimators = [selection.replicate(rng, kept, effort) for selection in selections]
        return self._corrected(estimators, kept)

    def _corrected(self, estimators: Sequence[Estimator], kept: Array) -> LearnedLikelihood:
        """Return their likelihood, less the bias that it shows on the simulations ``kept``."""
        # A shift would move a bound too, and the simulations have fixed that far more closely.
        if any(selection.scale.moves for selection in self.selections):
            return self._likelihood(estimators)
        return self._likelihood(estimators, self._scores(kept).correction(estimators))

    def _scores(self, among: Array) -> Scores:
        return Scores(self.training, [selection.response for selection in self.selections], among)

    def _likelihood(
        self, estimators: Sequence[Estimator], shift: Array | float = 0.0
    ) -> LearnedLikelihood:
        inputs = [selection.response.features for selection in self.selections]
        varying = {each.response for each in inputs}
        largest = np.fmax.reduce(self._table.data, axis=(0, 1))
        return LearnedLikelihood(
            self.node.name,
            self.training.features,
            self.training.rows,
            list(zip(inputs, estimators, strict=True)),
            {index: float(value) for index, value in enumerate(largest) if index not in varying},
            shift + np.zeros(self.training.parents.shape[1]),
            any(selection.remembers for selection in self.selections),
        )
