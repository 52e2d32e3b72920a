"""Learn an emulated likelihood from records of a simulator's numbers, round by round.

In each round, every number that still has a formula keeps it, and the others get a surface. A
quarter of the recent simulations is held out to choose the surfaces. The discrepancy there says
how far to temper the likelihood, and whether more simulations would add anything.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.graph.values import Array, Values
from abcg.likelihood.counts import CountRegression
from abcg.likelihood.emulated import formulas
from abcg.likelihood.emulated.discrepancy import Discrepancy
from abcg.likelihood.emulated.likelihood import BoundEmulated, EmulatedLikelihood, Region
from abcg.likelihood.emulated.records import Emulator, Records, Rows, rank_in_group
from abcg.likelihood.emulated.selection import SurfaceSelection
from abcg.likelihood.emulated.surface import Coordinates, recent
from abcg.likelihood.emulated.validation import VALIDATION, CrossValidation
from abcg.likelihood.error import squared_shift
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.features import ParentFeatures
from abcg.likelihood.protocol import ErrorShare, Posterior, Simulations
from abcg.likelihood.success import LARGEST, SuccessFeatures
from abcg.likelihood.terms import Dictionary
from abcg.likelihood.trained import Covariates, Trained


@dataclass(frozen=True)
class EmulationSettings:
    """How many simulations an emulator keeps, and how its discrepancy is judged."""

    # The latest simulations are kept: more than the Gaussian processes can use, as memory allows.
    kept_in_all: int = 2000
    kept_per_group: int = 60  # even if that makes more in all
    most_numbers: int = 5_000_000  # in those that are kept
    plenty: int = 25  # simulations of a pattern for each parent, which fix a smooth function well
    # Discrepancies, which are squares of posterior sds.
    negligible: float = 0.01  # of the whole table, which needs no more simulations
    adequate: float = 0.1  # of most groups, with which the fit shows where the posterior is
    rough: float = 1.0  # of a group after plenty of simulations, which shows a rough simulator


EMULATION = EmulationSettings()


class _Training(NamedTuple):
    """The simulations that one fit was made from."""

    simulated: Records  # those that failed too
    worked: Array  # which of those gave finite numbers
    records: Records  # those alone
    discrepancy: Discrepancy
    coordinates: Coordinates


class EmulationLearner:
    """Learns the emulated likelihood of one observed node. It follows `learner.Learner`.

    Its ``node`` simulates the numbers of the noise, (n, rows, numbers), in place of data.
    """

    def __init__(self, simulator: Simulator, node: Node, record: NoiseRecord) -> None:
        self.node = record.node_of(node)
        self.noise = record.bare
        self.fixed = record.fixed  # for each number, whether it does not depend on the parents
        self.rows = Rows(simulator, node)
        self.sizes = self.rows.table.sizes
        self.provisional = True
        self.enough = False

        self._kept: Records | None = None
        self._rounds = 0
        self._simulations = 0  # in all the rounds, whether kept or not
        self._positive = np.array(True)  # which parents have been so in all of those
        self._simulations_at_last_search = 0  # for formulas
        self._formulas: list[Emulator | None] = [None] * len(self.fixed)
        self._selections = [
            SurfaceSelection(self.rows, index, support)
            for index, support in enumerate(record.supports)
        ]
        self._training: _Training | None = None
        self._likelihood: EmulatedLikelihood | None = None
        self._folds: list[EmulatedLikelihood] = []  # the fits by which the error was measured

    def add(self, simulations: Sequence[Simulations]) -> None:
        """Take the simulations of one round, and forget each group's oldest beyond a limit."""
        parts = [self._kept] if self._kept else []
        for of_a_group in simulations:
            parts.append(self._as_records(of_a_group))
            self._positive = self._positive & Support(of_a_group.parents).positive
            self._simulations += len(of_a_group.parents)
        records = Records(*map(np.concatenate, zip(*parts, strict=True)))
        groups = len(self.sizes)
        wanted = max(EMULATION.kept_in_all / groups, EMULATION.kept_per_group)
        within_memory = EMULATION.most_numbers / groups / math.prod(records.numbers.shape[1:])
        self._kept = records.where(rank_in_group(records.groups) < min(wanted, within_memory))
        self._rounds += 1

    def fit(self, rng: np.random.Generator) -> EmulatedLikelihood:
        """Fit to the simulations so far.

        The result is tempered by its own error, so that chains do not settle where only the
        emulator fits the data.
        """
        training = self._training_set()
        self._training = training
        found_a_formula = self._update_formulas(rng, training.records)
        validation, discrepancies = self._select_surfaces(rng, training)
        likelihood = self._assembled(rng, training)
        self._likelihood = likelihood

        by_value = discrepancies / np.maximum(self.sizes[validation.groups], 1)
        self.provisional = bool(np.quantile(discrepancies, 0.75) > EMULATION.adequate)
        # A formula is trusted only once it has predicted a round that it was not fitted to.
        is_confirmed = self._rounds > 1 and not found_a_formula
        self.enough = (
            is_confirmed
            and self._is_well_explored(training, likelihood)
            and self._table_discrepancy(validation, by_value) < EMULATION.negligible
        )
        return replace(likelihood, tempering=float(np.median(by_value)))

    def final(self, rng: np.random.Generator) -> EmulatedLikelihood:
        """Return the last fit without its tempering. A longer fit would add nothing."""
        assert self._likelihood is not None
        return self._likelihood

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        """Estimate the error of the posterior means. Formulas have none, but failures add some."""
        assert self._training is not None and self._likelihood is not None
        training = self._training
        bound = BoundEmulated(self._likelihood, self.rows)
        thinned = slice(None, None, math.ceil(len(posterior.standardised) / VALIDATION.most_draws))
        parents = bound.parents(posterior.values)[thinned]
        standardised = posterior.standardised[thinned]
        variance = np.zeros(standardised.shape[1])
        failure = ""
        if selections := self._without_a_formula:
            validation = CrossValidation(
                rng, bound, selections, training.coordinates, training.records, parents
            )
            self._folds = validation.fits
            variance += validation.variance(rng, standardised)
            discrepancies = training.discrepancy(validation.tested, validation.emulated)
            failure = self._roughness(training, discrepancies)
        if bound.success:
            change = self._error_of_success(rng, training, self._likelihood, posterior.values)
            variance += squared_shift(standardised, change[thinned])
        outside = bool(bound.unknown.any()) or not self._likelihood.covers(parents)
        no_score_test = np.zeros((5, len(posterior.tested)))
        return ErrorShare(variance, no_score_test, outside, self.obstacle or failure)

    def trained(self) -> Trained:
        """Return the final fit as a run stores it, with the folds by which its error is known."""
        assert self._likelihood is not None
        error_is_unknown = self._without_a_formula and not self._folds
        inflation = np.nan if error_is_unknown else VALIDATION.folds - 1  # the jackknife's
        covariates = Covariates(self.rows.table, self.rows.features)
        return Trained(self._likelihood, self._folds, inflation, covariates)

    @property
    def obstacle(self) -> str:
        """A reason why no emulator can fit this simulator, or an empty text."""
        if self._training is None:
            return ""
        records = self._training.records
        # Fixed numbers are copied, and were seen to be fixed in only a few simulations.
        _, first, group = np.unique(records.groups, return_index=True, return_inverse=True)
        fixed = records.numbers[..., self.fixed]
        if not np.array_equal(fixed, fixed[first[group]], equal_nan=True):
            return f"a limit or a number of trials of '{self.node.name}' changes with its parents"
        # A smooth surface blurs what a whole number picks, such as the row of a change.
        varies = (records.parents != records.parents[:1]).any(axis=0)
        if self._without_a_formula and (Support(records.parents).whole & varies).any():
            return f"'{self.node.name}' depends on a whole number, and follows no formula"
        return ""

    @property
    def _without_a_formula(self) -> list[SurfaceSelection]:
        """The selections of the numbers that need a surface."""
        return [each for each in self._selections if self._formulas[each.index] is None]

    def _as_records(self, simulations: Simulations) -> Records:
        """Pad one group's simulations of this round to the length of the longest group."""
        group, parents, results, near = simulations
        count = len(parents)
        results = results.reshape(count, -1, len(self.fixed))
        numbers = np.full((count, self.rows.present.shape[1], len(self.fixed)), np.nan)
        numbers[:, : results.shape[1]] = results
        return Records(np.full(count, group), parents, numbers, np.full(count, self._rounds), near)

    def _training_set(self) -> _Training:
        """Sort the kept simulations into those that worked and those that failed."""
        simulated = self._kept
        assert simulated is not None
        # A fixed number may be infinite, as a limit is.
        is_in_range = (np.abs(simulated.numbers) < LARGEST) | self.fixed
        is_sound = is_in_range & ~np.isnan(simulated.numbers)
        row_worked = is_sound.all(axis=2) | ~self.rows.present[simulated.groups]
        worked = np.asarray(row_worked.all(axis=1))
        records = simulated.where(worked)
        discrepancy = Discrepancy(self.noise.log_density, self.fixed, self.rows, records)
        coordinates = Coordinates(self._positive, records.parents[recent(records)])
        return _Training(simulated, worked, records, discrepancy, coordinates)

    def _update_formulas(self, rng: np.random.Generator, records: Records) -> bool:
        """Hold each number's formula to the records, and return whether a new one was found."""
        # A search that found nothing is made again when the simulations have doubled.
        search_is_due = self._simulations >= 2 * self._simulations_at_last_search
        found_one = False
        for index, formula in enumerate(self._formulas):
            of_number = records.of_number(index)
            if self.fixed[index]:
                self._formulas[index] = formulas.copied(self.rows, of_number)
                continue
            if formula is None:
                needs_a_search = search_is_due
            else:
                needs_a_search = not formulas.holds(formula, self.rows, of_number)
            if needs_a_search:
                self._formulas[index] = formulas.find_formula(rng, self.rows, of_number)
                found_one |= self._formulas[index] is not None
        if search_is_due:
            self._simulations_at_last_search = self._simulations
        return found_one

    def _select_surfaces(
        self, rng: np.random.Generator, training: _Training
    ) -> tuple[Records, Array]:
        """Choose the surfaces. Return the held-out records, and the discrepancy of each."""
        records = training.records
        held_out = np.zeros(len(records.groups), bool)
        held_out[rng.permutation(np.flatnonzero(recent(records)))[:: VALIDATION.folds]] = True
        validation = records.where(held_out)
        emulated = validation.numbers.copy()
        for selection in self._without_a_formula:
            emulated[..., selection.index] = selection.select(
                rng, training.coordinates, training.discrepancy, held_out
            )
        return validation, training.discrepancy(held_out, emulated)

    def _assembled(self, rng: np.random.Generator, training: _Training) -> EmulatedLikelihood:
        """Fit the chosen surfaces to all the records, and put the likelihood together."""
        records = training.records
        surfaces = {each.index: each.refit(rng, records) for each in self._without_a_formula}
        relevant = np.any([surface.relevant for surface in surfaces.values()], axis=0)
        region = None
        if relevant.any():
            typical = records.parents[recent(records)][:, relevant]
            region = Region(relevant, ParentFeatures(typical, typical))
        simulated = records.by_pattern(self.rows)
        patterns = {
            pattern: pattern in simulated or not size  # a group with no data needs no simulation
            for pattern, size in zip(self.rows.patterns, self.sizes, strict=True)
        }
        success = None
        if not training.worked.all():
            success = self._fit_success(training, np.ones_like(training.worked))
        return EmulatedLikelihood(
            node=self.node.name,
            noise=self.noise,
            form=self.noise.form,
            rows=self.rows.features,
            emulators=[formula or surfaces[index] for index, formula in enumerate(self._formulas)],
            patterns=patterns,
            pins=training.discrepancy.pins,
            region=region,
            success=success,
        )

    def _fit_success(self, training: _Training, used: Array) -> LearnedLikelihood:
        """Fit a logistic regression of whether a simulation works, to those that are ``used``."""
        rows = self.rows
        simulated = training.simulated
        parent_features = ParentFeatures(simulated.parents, simulated.parents)
        features = SuccessFeatures(rows.features.covariates)
        examples = features.examples(
            parent_features(simulated.parents), rows.context, simulated.groups, training.worked
        ).where(used)
        terms = Dictionary(examples, simulated.parents.shape[1], features.covariates)
        logistic = CountRegression.fit(terms, examples, np.inf, trials=1)
        factors = [(features, logistic)]
        return LearnedLikelihood(self.node.name, parent_features, rows.features, factors, {})

    def _error_of_success(
        self,
        rng: np.random.Generator,
        training: _Training,
        likelihood: EmulatedLikelihood,
        values: Values,
    ) -> Array:
        """Return a likely error (draws, groups) in the log chance of success.

        That is half the difference between fits to two halves of the simulations.
        """
        in_first_half = rng.permutation(len(training.worked)) % 2 == 0
        by_half = []
        for half in (in_first_half, ~in_first_half):
            fit = replace(likelihood, success=self._fit_success(training, half))
            by_half.append(BoundEmulated(fit, self.rows)(values))
        return (by_half[0] - by_half[1]) / 2

    def _has_plenty(self, training: _Training) -> bool:
        components = training.records.parents.shape[1]
        return self._simulations >= EMULATION.plenty * components * len(set(self.rows.patterns))

    def _is_well_explored(self, training: _Training, likelihood: EmulatedLikelihood) -> bool:
        """Whether every pattern has had simulations enough, and none of the last round's failed."""
        has_enough = self._has_plenty(training) or not self._without_a_formula
        none_failed = training.worked[training.simulated.rounds == self._rounds - 1].all()
        return bool(has_enough and none_failed and all(likelihood.patterns.values()))

    def _table_discrepancy(self, validation: Records, by_value: Array) -> float:
        """Scale the discrepancy for a value of data, near the posterior, up to the whole table."""
        is_near = validation.near & (validation.rounds == self._rounds - 1)
        if is_near.any():
            by_value = by_value[is_near]
        return float(by_value.mean() * self.sizes.sum())

    def _roughness(self, training: _Training, discrepancies: Array) -> str:
        """Say that the simulator is not smooth, if plenty of simulations still leave it unknown."""
        if not self._has_plenty(training) or discrepancies.mean() < EMULATION.rough:
            return ""
        return (
            f"the emulator of '{self.node.name}' predicts fresh simulations badly. The simulator "
            "may jump or oscillate as its parameters change, or solve too roughly"
        )
