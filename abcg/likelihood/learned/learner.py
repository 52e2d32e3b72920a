"""Learn a node's likelihood from its simulated data alone, and measure the error of that.

Three kinds of error are measured:

- Chance. A fit to a random half of the simulations differs from the fit to all of them by as much
  as that differs from the truth (Politis and Romano, 1994). The halves also get less training, so
  what is still smoothed away, or not yet learned, shows too. More simulations cure this.
- Information that every fit misses, by the test of `residuals.py`. They usually cure this too.
- Misfit, by the test of `score.py`. More simulations may not cure it.
"""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.likelihood.examples import Estimator
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.learned.ordering import promising_order
from abcg.likelihood.learned.residuals import missed_variance
from abcg.likelihood.learned.score import Scores
from abcg.likelihood.learned.selection import Family, Selection, select
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import TrainingSet
from abcg.likelihood.protocol import ErrorShare, Posterior, Simulations, parent_values
from abcg.likelihood.table import RowTable
from abcg.likelihood.trained import Covariates, Ellipsoid, Trained

MOST_RESPONSES = 16  # each has a density of its own to learn
QUICK_EXAMPLES, FINAL_EXAMPLES = 250_000, 1_500_000  # more would never be trained on
HALVES, EFFORT = 4, 0.3  # fits to a half, and each one's share of the training
TRIES_OF_AN_ORDER = 2


class DensityLearner:
    """The results that it takes are the node's data, or its ``summaries`` if it has any."""

    provisional = enough = False

    obstacle = ""

    def __init__(
        self,
        simulator: Simulator,
        node: Node,
        summaries: Sequence[Summary] = (),
        measured: bool = True,
    ) -> None:
        self.measured = measured  # whether its error is wanted
        self.inflation = 1.0  # more, where some simulations came from another learned likelihood
        self.node, self.tables = node, partial(RowTable, simulator, node, summaries)
        self.table = self.tables()  # in the order of the data, as the rounds are
        self.sizes, self.rows = self.table.sizes, RowFeatures(self.table)
        if (responses := self.table.data.shape[-1]) > MOST_RESPONSES:
            raise Unsuitable(
                f"each row of '{node.name}' has {responses} values, and it can learn "
                f"{MOST_RESPONSES}",
                "give those data a smaller summary",
            )
        self.rounds: list[list[Simulations]] = []
        self.families: dict[int, Family] = {}  # by response
        self.orders_tried: Counter[str] = Counter()

    def add(self, simulations: Sequence[Simulations]) -> None:
        self.rounds.append([])
        for part in simulations:
            data = self.table.as_rows(part.results)
            data[:, np.isnan(self.table.data[part.group, : data.shape[1]])] = np.nan
            self.rounds[-1].append(part._replace(results=data))

    def fit(self, rng: np.random.Generator) -> LearnedLikelihood:
        self.training, self.selections = self._select(rng, self.rows.order_by, self.families)
        order = promising_order(self.training)
        if order and self.orders_tried[order] < TRIES_OF_AN_ORDER:
            self.orders_tried[order] += 1
            training, selections = self._select(rng, order, {})
            (new, noise), (old, _) = map(_validation_score, (selections, self.selections))
            if new > old + noise and any(own.remembers for own in selections):
                self.training, self.selections, self.rows = training, selections, training.rows
        self.families = {own.response.features.response: own.family for own in self.selections}
        return self._likelihood([own.estimator for own in self.selections])

    def final(self, rng: np.random.Generator) -> LearnedLikelihood:
        """The halves are fitted now, since the cores have room for them beside the whole."""
        if self.training.examples > QUICK_EXAMPLES:
            self.selections = [
                own.on(self.training.again(rng, own.response, FINAL_EXAMPLES))
                for own in self.selections
            ]
        networks = sum(own.is_network for own in self.selections)
        effort, count = 1 / max(networks, 1) ** 0.5, len(self.training.parents)
        self.selections = [own.tuned(rng, effort) for own in self.selections]
        halves = HALVES * self.measured
        shares = [(np.ones(count, bool), effort)]
        shares += [(rng.permutation(count) % 2 == 0, EFFORT * effort) for _ in range(halves)]
        streams = rng.spawn(1)[0].spawn(len(shares))
        tasks = [
            partial(self._refit, own, *share) for own, share in zip(streams, shares, strict=True)
        ]
        self.likelihood, *self.halves = side_by_side(tasks)
        return self.likelihood

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        table, training = self.training.table, self.training
        features = training.features(parent_values(table.simulator, table.node, posterior.values))
        theta = posterior.standardised[:, posterior.tested]
        directions = np.einsum("ngf,nm->mgf", features - features.mean(axis=0), theta) / len(theta)
        estimators, shift = [own for _, own in self.likelihood.factors], self.likelihood.shift
        shift, variance = np.asarray(shift), self.trained().chance(table.simulator, posterior)
        for own, estimator in zip(self.selections, estimators, strict=True):
            missed = missed_variance(rng, own.response, estimator, shift, directions)
            variance[posterior.tested] += missed
        test = self._scores(np.ones_like(training.near)).test(estimators, shift, directions)
        return ErrorShare(variance, test, training.features.misses(features))

    def trained(self) -> Trained:
        training = self.training
        return Trained(
            self.likelihood,
            self.halves,
            self.inflation if self.halves else np.nan,
            Covariates(training.table, self.rows),
            Ellipsoid(training.features, training.parents, training.near),
        )

    def _select(
        self, rng: np.random.Generator, order_by: str | None, families: dict[int, Family]
    ) -> tuple[TrainingSet, list[Selection]]:
        table = self.tables(order_by=order_by)
        training, turn = TrainingSet(table, RowFeatures(table), self.rounds), len(self.rounds) - 1
        warps = {key: family.warp for key, family in families.items()}
        return training, [
            select(
                rng,
                own,
                training.rows.covariates,
                families.get(own.features.response, Family()),
                turn,
            )
            for own in training.responses(rng, warps, QUICK_EXAMPLES)
        ]

    def _refit(self, rng: np.random.Generator, kept: Array, effort: float) -> LearnedLikelihood:
        """To the simulations that are ``kept``, and corrected for the bias that they show."""
        estimators = [own.refit(rng, kept, effort) for own in self.selections]
        # A shift would move a bound too, and the simulations have fixed that far more closely.
        if any(own.scale.moves for own in self.selections):
            return self._likelihood(estimators)
        return self._likelihood(estimators, self._scores(kept).correction(estimators))

    def _scores(self, among: Array) -> Scores:
        return Scores(self.training, [own.response for own in self.selections], among)

    def _likelihood(
        self, estimators: Sequence[Estimator], shift: Array | float = 0.0
    ) -> LearnedLikelihood:
        features = [own.response.features for own in self.selections]
        varying = {own.response for own in features}
        largest = np.fmax.reduce(self.table.data, axis=(0, 1))
        return LearnedLikelihood(
            self.node.name,
            self.training.features,
            self.rows,
            list(zip(features, estimators, strict=True)),
            {k: float(value) for k, value in enumerate(largest) if k not in varying},
            shift + np.zeros(self.training.parents.shape[1]),
            any(own.remembers for own in self.selections),
        )


def _validation_score(selections: Sequence[Selection]) -> tuple[float, float]:
    """The log density of a row, and the standard error of that."""
    scores = [np.maximum(own.scores, np.quantile(own.scores, 0.01)) for own in selections]
    return sum(own.mean() for own in scores), sum(own.var() / len(own) for own in scores) ** 0.5
