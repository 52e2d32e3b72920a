"""Learn a node's likelihood from its simulated data alone, and measure the error of that.

Two kinds of error are measured:

- Chance. Estimators fitted to two halves of the simulations differ by twice the error that one
  fitted to all of them owes to chance. More simulations cure this. Even an efficient fit to n
  simulations errs by √(groups / n) sds. A network errs by several times that, in part because it
  smooths weak effects away. Both halves share that error, so it is put in as a lower bound.
- Misfit. If q is right, the slope of log q has mean zero over simulations, and its variance equals
  the curvature. That is tested on the simulations nearest the posterior. It fails if q has the
  wrong form, or ignores a dependence between rows, and more simulations may not cure it.
"""

from collections.abc import Sequence

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph import structure
from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.likelihood.error import squared_shift
from abcg.likelihood.features import RowFeatures
from abcg.likelihood.learned import BoundLearned, Estimator, LearnedLikelihood, SumByOwner
from abcg.likelihood.protocol import (
    ErrorShare,
    Posterior,
    Simulations,
    parent_names,
    parent_values,
)
from abcg.likelihood.selection import Family, Selection, select
from abcg.likelihood.table import Table
from abcg.likelihood.training import TrainingSet

MOST_RESPONSES = 16  # each has a density of its own to learn
SPLITS, NETWORK_SPLITS, EFFORT = 6, 2, 0.25  # pairs of halves, and each half's share of training
NETWORK_LOSS = 3.5  # its error over that of an efficient fit, as the posteriors benchmark shows it
MOST_TESTED = 60_000  # examples in the test of misfit
NUDGES, GENTLE = (0.3, 0.05, 0.01), 0.1  # steps in posterior sds; the nats that one should change


class DensityLearner:
    """The results that it takes are the node's data, or its ``summaries`` if it has any."""

    provisional = enough = False

    obstacle = ""

    def __init__(self, simulator: Simulator, node: Node, summaries: Sequence[Summary] = ()) -> None:
        self.node, self.table = node, Table(simulator, node, summaries)
        self.rows, self.sizes = RowFeatures(self.table), self.table.sizes
        if (responses := self.table.data.shape[-1]) > MOST_RESPONSES:
            raise Unsuitable(
                f"each row of '{node.name}' has {responses} values, and it can learn "
                f"{MOST_RESPONSES}",
                "give those data a smaller summary",
            )
        self.rounds: list[list[Simulations]] = []
        self.families: dict[int, Family] = {}  # by response

    def add(self, simulations: Sequence[Simulations]) -> None:
        self.rounds.append([])
        for part in simulations:
            data = self.table.as_rows(part.results)
            data[:, np.isnan(self.table.data[part.group, : data.shape[1]])] = np.nan
            self.rounds[-1].append(part._replace(results=data))

    def fit(self, rng: np.random.Generator) -> LearnedLikelihood:
        self.training, turn = TrainingSet(self.table, self.rows, self.rounds), len(self.rounds) - 1
        warps = {key: family.warp for key, family in self.families.items()}
        self.selections: list[Selection] = []
        for response in self.training.responses(rng, warps):
            family = self.families.get(key := response.features.response, Family())
            self.selections.append(select(rng, response, self.rows.covariates, family, turn))
            self.families[key] = self.selections[-1].family
        self.networks = sum(own.is_network for own in self.selections)
        self.estimators = [own.estimator for own in self.selections]
        return self._likelihood(self.estimators)

    def final(self, rng: np.random.Generator) -> LearnedLikelihood:
        effort = 1 / max(self.networks, 1) ** 0.5
        self.estimators = [s.refit(rng, s.response.simulated, effort) for s in self.selections]
        return self._likelihood(self.estimators)

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        simulator, node, training = self.table.simulator, self.table.node, self.training
        features = training.features(parent_values(simulator, node, posterior.values))
        sources = structure.sources(simulator.nodes, parent_names(simulator, node))
        # The least variance that a network leaves in a parameter which all the groups share.
        least = bool(self.networks) * NETWORK_LOSS**2 * self.table.groups / len(training.parents)
        least = np.isin(posterior.names, list(sources)) * least / posterior.groups
        return ErrorShare(
            np.maximum(self._chance(rng, features, posterior.standardised), least),
            self._score_test(features, posterior.standardised[:, posterior.tested]),
            training.features.misses(features),
        )

    def _likelihood(self, estimators: Sequence[Estimator]) -> LearnedLikelihood:
        features = [own.response.features for own in self.selections]
        varying = {own.response for own in features}
        largest = np.fmax.reduce(self.table.data, axis=(0, 1))
        return LearnedLikelihood(
            self.table.node.name,
            self.training.features,
            self.rows,
            list(zip(features, estimators, strict=True)),
            {k: float(value) for k, value in enumerate(largest) if k not in varying},
        )

    def _chance(self, rng: np.random.Generator, features: Array, theta: Array) -> Array:
        """The variance of each column's mean."""
        effort, shifts = EFFORT / max(len(self.selections), 1) ** 0.5, []
        chunks = np.array_split(features, 1 + len(features) * self.table.data.size // 100_000)
        for _ in range(NETWORK_SPLITS if self.networks else SPLITS):
            first, halves = rng.permutation(len(self.training.parents)) % 2 == 0, []
            for half in (first, ~first):
                examples = [own.response.simulated for own in self.selections]
                examples = [e.where(half[e.owner]) if half[e.owner].any() else e for e in examples]
                pairs = zip(self.selections, examples, strict=True)
                likelihood = self._likelihood([own.refit(rng, e, effort) for own, e in pairs])
                bound = BoundLearned(likelihood, self.table)
                halves.append(np.concatenate([bound.at(chunk) for chunk in chunks if len(chunk)]))
            shifts.append(squared_shift(theta, (halves[0] - halves[1]) / 2))
        return np.mean(shifts, axis=0)

    def _score_test(self, features: Array, theta: Array) -> Array:
        training, result = self.training, np.zeros((5, theta.shape[1]))
        parents, groups, count = training.parents, training.groups, len(training.parents)
        directions = np.einsum("ngf,nm->mgf", features, theta) / len(theta)
        for selection, estimator in zip(self.selections, self.estimators, strict=True):
            examples = selection.response.simulated
            # Whole simulations are left out, so that the rows of each stay together.
            share = MOST_TESTED / max(1, training.near[examples.owner].sum())
            kept = training.near & (np.arange(count) * (5**0.5 - 1) / 2 % 1 < share)
            near = examples.where(kept[examples.owner])
            if not len(near.y):
                continue
            # The simulations of each group stand for the rows that the data have there.
            rows = np.bincount(selection.response.observed.owner, minlength=self.table.groups)
            seen = np.bincount(groups[near.owner], minlength=self.table.groups)
            weight = (rows / np.maximum(seen, 1))[groups]
            log_density, total = estimator.bind(near), SumByOwner(near.owner, count)
            middle = total(log_density(parents[None]))
            for column, direction in enumerate(directions):
                for nudge in NUDGES:
                    step = nudge * direction[groups]
                    sides = total(log_density(parents + np.array([step, -step])))
                    up, down = np.nan_to_num(sides - middle, posinf=0, neginf=0)
                    if np.sqrt(np.mean(up[kept] ** 2)) < GENTLE:
                        break
                slope = (up - down) / (2 * nudge)
                terms = weight * [slope, slope**2 + (up + down) / nudge**2]
                noise = np.square(terms).sum(axis=1)
                result[:, column] += [*terms.sum(axis=1), *noise, weight @ slope**2]
        return result
