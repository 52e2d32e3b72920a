"""Learn an emulated likelihood from records of a simulator's numbers, and measure its error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.likelihood.counts import CountRegression
from abcg.likelihood.emulated import formulas
from abcg.likelihood.emulated.discrepancy import Discrepancy
from abcg.likelihood.emulated.likelihood import BoundEmulated, EmulatedLikelihood, Region
from abcg.likelihood.emulated.records import Emulator, Records, Rows, predict, rank_in_group
from abcg.likelihood.emulated.selection import SurfaceSelection
from abcg.likelihood.emulated.surface import Coordinates, recent
from abcg.likelihood.error import squared_shift
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.features import ParentFeatures
from abcg.likelihood.protocol import ErrorShare, Posterior, Simulations
from abcg.likelihood.success import LARGEST, SuccessFeatures
from abcg.likelihood.terms import Dictionary
from abcg.likelihood.trained import Covariates, Trained

# The latest simulations are kept: more than the Gaussian processes can use, as memory allows.
MOST_KEPT, KEPT_PER_GROUP, MOST_CELLS = 2000, 60, 5_000_000
FOLDS = 4  # one simulation in so many is in the validation set
# Discrepancies. Of the whole table, that of 0.1 posterior sds, which needs no more simulations. Of
# one group, that of 0.3 sds, which shows where the posterior is; and that of a whole sd.
NEGLIGIBLE, ADEQUATE, ROUGH = 0.01, 0.1, 1.0
PLENTY = 25  # simulations of a pattern for each parent, on which a smooth function is known well
TRIALS, MOST_DRAWS = 24, 400  # of held-out errors, and of the posterior, in the measure of error
NEAR, FEWEST_TESTED = 2.0, 5  # posterior sds, within which those are taken; their least number


class EmulationLearner:
    """The results that it takes are the recorder's: (n, rows, numbers)."""

    def __init__(self, simulator: Simulator, node: Node, record: NoiseRecord) -> None:
        self.node, self.noise = record.node_of(node), record.bare
        self.rows, self.fixed = Rows(simulator, node), record.fixed
        self.sizes, self.provisional, self.enough = self.rows.table.sizes, True, False
        self.folds: list[EmulatedLikelihood] = []  # once the error has been measured
        self.kept: Records | None = None
        self.rounds = self.seen = self.searched = 0
        self.positive: Any = True  # which parents have always been so
        self.formulas: list[Emulator | None] = [None] * len(self.fixed)
        self.selections = [SurfaceSelection(self.rows, *own) for own in enumerate(record.supports)]

    def add(self, simulations: Sequence[Simulations]) -> None:
        parts, shape = (
            [self.kept] if self.kept else [],
            (self.rows.present.shape[1], len(self.fixed)),
        )
        for group, parents, results, near in simulations:
            numbers, same = np.full((len(near), *shape), np.nan), np.ones(len(near), int)
            results = results.reshape(len(near), -1, len(self.fixed))
            numbers[:, : results.shape[1]] = results
            parts.append(Records(group * same, parents, numbers, self.rounds * same, near))
            self.positive &= Support(parents).positive
            self.seen += len(near)
        kept, groups = Records(*map(np.concatenate, zip(*parts, strict=True))), len(self.sizes)
        most = min(max(MOST_KEPT / groups, KEPT_PER_GROUP), MOST_CELLS / groups / np.prod(shape))
        self.kept, self.rounds = kept.where(rank_in_group(kept.groups) < most), self.rounds + 1

    def fit(self, rng: np.random.Generator) -> EmulatedLikelihood:
        """It is tempered by its own error, lest chains settle where only the emulator fits."""
        kept = self.kept
        assert kept is not None
        sound = ((np.abs(kept.numbers) < LARGEST) | self.fixed) & ~np.isnan(kept.numbers)
        self.worked = np.asarray((sound.all(axis=2) | ~self.rows.present[kept.groups]).all(axis=1))
        self.records = records = kept.where(self.worked)
        self.discrepancy = Discrepancy(self.noise.log_density, self.fixed, self.rows, records)
        foreseen, latest = self._find_formulas(rng), np.flatnonzero(recent(records))
        self.coordinates = Coordinates(self.positive, records.parents[latest])

        held_out = np.isin(np.arange(len(records.groups)), rng.permutation(latest)[::FOLDS])
        validation = records.where(held_out)
        emulated = validation.numbers.copy()
        for own in self._flexible:
            emulated[..., own.k] = own.select(rng, self.coordinates, self.discrepancy, held_out)
        by_group = self.discrepancy(held_out, emulated)
        by_value = by_group / np.maximum(self.sizes[validation.groups], 1)

        self.likelihood = self._likelihood(rng)
        self.provisional = bool(np.quantile(by_group, 0.75) > ADEQUATE)
        near = validation.near & (validation.rounds == self.rounds - 1)
        self.enough = bool(
            self.rounds > 1
            and foreseen
            and (self._has_plenty or not self._flexible)
            and all(self.likelihood.patterns.values())
            and self.worked[kept.rounds == self.rounds - 1].all()
            and by_value[near if near.any() else ...].mean() * self.sizes.sum() < NEGLIGIBLE
        )
        return replace(self.likelihood, tempering=float(np.median(by_value)))

    def final(self, rng: np.random.Generator) -> EmulatedLikelihood:
        return self.likelihood

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        bound = BoundEmulated(self.likelihood, self.rows)
        some = slice(None, None, -(-len(posterior.standardised) // MOST_DRAWS))
        parents, theta = bound.parents(posterior.values)[some], posterior.standardised[some]
        variance, failure = np.zeros(theta.shape[1]), ""
        if self._flexible:
            near = self._near(parents)
            emulated, self.folds = self._cross_validated(rng, near)
            tested = self.records.where(near)
            held_out = self._variance(rng, bound, parents, theta, tested, emulated)
            # Where draws lie beyond the simulations, only the folds' disagreement shows the error.
            changes = (
                BoundEmulated(own, self.rows).at(parents) - bound.at(parents) for own in self.folds
            )
            jackknife = (FOLDS - 1) * np.mean([squared_shift(theta, c) for c in changes], axis=0)
            variance += np.maximum(held_out, jackknife)
            failure = self._failure(self.discrepancy(near, emulated))
        if bound.success:
            halves = rng.permutation(len(self.worked)) % 2 == 0
            both = [replace(self.likelihood, success=self._success(h)) for h in (halves, ~halves)]
            first, second = (BoundEmulated(own, self.rows)(posterior.values)[some] for own in both)
            variance += squared_shift(theta, (first - second) / 2)
        region = self.likelihood.region
        outside = bool(bound.unknown.any() or (region and region.misses(parents)))
        return ErrorShare(
            variance, np.zeros((5, len(posterior.tested))), outside, self.obstacle or failure
        )

    def trained(self) -> Trained:
        inflation = np.nan if self._flexible and not self.folds else FOLDS - 1  # the jackknife's
        covariates = Covariates(self.rows.table, self.rows.features)
        return Trained(self.likelihood, self.folds, inflation, covariates)

    @property
    def _flexible(self) -> list[SurfaceSelection]:
        """Those of the numbers that follow no formula."""
        return [own for own in self.selections if self.formulas[own.k] is None]

    @property
    def obstacle(self) -> str:
        # Fixed numbers are copied, and were seen to be fixed in only a few simulations.
        _, first, group = np.unique(self.records.groups, return_index=True, return_inverse=True)
        numbers, parents = self.records.numbers[..., self.fixed], self.records.parents
        if not np.array_equal(numbers, numbers[first[group]], equal_nan=True):
            return f"a limit or a number of trials of '{self.node.name}' changes with its parents"
        # A smooth surface blurs what a whole number picks, such as the row of a change.
        whole = Support(parents).whole & (parents != parents[:1]).any(axis=0)
        if self._flexible and whole.any():
            return f"'{self.node.name}' depends on a whole number, and follows no formula"
        return ""

    @property
    def _has_plenty(self) -> bool:
        return self.seen >= PLENTY * self.records.parents.shape[1] * len(set(self.rows.patterns))

    def _find_formulas(self, rng: np.random.Generator) -> bool:
        """Whether those of the round before foresaw this one."""
        # A search that found nothing is made again when the simulations have doubled.
        due, foreseen = self.seen >= 2 * self.searched, True
        for k, formula in enumerate(self.formulas):
            own = self.records.of_number(k)
            refuted = formula is not None and not formulas.holds(formula, self.rows, own)
            if self.fixed[k]:
                self.formulas[k] = formulas.copied(self.rows, own)
            elif refuted or (formula is None and due):
                self.formulas[k] = formulas.find_formula(rng, self.rows, own)
                foreseen &= self.formulas[k] is None
        self.searched = self.seen if due else self.searched
        return foreseen

    def _likelihood(self, rng: np.random.Generator) -> EmulatedLikelihood:
        records, region = self.records, None
        surfaces = {own.k: own.refit(rng, records) for own in self._flexible}
        if surfaces and (relevant := np.any([s.relevant for s in surfaces.values()], axis=0)).any():
            typical = records.parents[recent(records)][:, relevant]
            region = Region(relevant, ParentFeatures(typical, typical))
        simulated = records.by_pattern(self.rows)
        return EmulatedLikelihood(
            self.node.name,
            self.noise,
            self.noise.form,
            self.rows.features,
            [formula or surfaces[k] for k, formula in enumerate(self.formulas)],
            {
                p: p in simulated or not n
                for p, n in zip(self.rows.patterns, self.sizes, strict=True)
            },
            self.discrepancy.pins,
            region,
            None if self.worked.all() else self._success(np.ones_like(self.worked)),
        )

    def _success(self, some: Array) -> LearnedLikelihood:
        """A logistic regression of whether a simulation works, on ``some`` of them."""
        assert self.kept is not None
        rows, parents = self.rows, self.kept.parents
        scaled = ParentFeatures(parents, parents)
        features = SuccessFeatures(rows.features.covariates)
        examples = features.examples(scaled(parents), rows.context, self.kept.groups, self.worked)
        terms = Dictionary(examples := examples.where(some), parents.shape[1], features.covariates)
        logistic = CountRegression.fit(terms, examples, np.inf, trials=1)
        return LearnedLikelihood(self.node.name, scaled, rows.features, [(features, logistic)], {})

    def _near(self, draws: Array) -> Array:
        """Which records lie among these draws of the parents."""
        groups, region = self.records.groups, self.likelihood.region
        relevant = region.relevant if region else slice(None)
        x, at = (self.coordinates(own)[..., relevant] for own in (self.records.parents, draws))
        deviation = (x - at.mean(axis=0)[groups]) / (at.std(axis=0) + 1e-12)[groups]
        distance = np.sqrt(np.mean(deviation**2, axis=1))
        near = distance <= max(NEAR, np.sort(distance)[:FEWEST_TESTED].max())
        if any(own.by_pattern for own in self.likelihood.emulators):
            # No other group can vouch for this one, so it is tested even if that is from afar.
            order = np.argsort(distance)
            near[order[np.unique(groups[order], return_index=True)[1]]] = True
        return near

    def _cross_validated(
        self, rng: np.random.Generator, which: Array
    ) -> tuple[Array, list[EmulatedLikelihood]]:
        """The numbers of some records, each from a fit that did not see it; and those fits."""
        records, rows, fits = self.records, self.rows, []
        emulated, folds = records.numbers.copy(), rng.permutation(len(which)) % FOLDS
        for held in (folds == fold for fold in np.unique(folds)):
            emulators = list(self.likelihood.emulators)
            for own in self._flexible:
                emulators[own.k] = surface = own.refit(rng, records.where(~held))
                emulated[held, :, own.k] = predict(surface.bind(rows), rows, records.where(held))
            fits.append(replace(self.likelihood, emulators=emulators))
        return emulated[which], fits

    def _variance(
        self,
        rng: np.random.Generator,
        bound: BoundEmulated,
        parents: Array,
        theta: Array,
        tested: Records,
        emulated: Array,
    ) -> Array:
        """How far the means move if each group errs as it did in one of its ``tested`` records."""
        present, numbers = self.rows.present, bound.numbers(parents)
        before, shifts = bound.log_density(numbers), []
        for _ in range(TRIALS):
            order, moved = rng.permutation(len(emulated)), numbers.copy()
            chosen = order[np.unique(tested.groups[order], return_index=True)[1]]
            for own in self._flexible:
                k, link, errors = own.k, own.links[own.scale], np.zeros(present.shape)
                found, true = link(emulated[chosen, :, k]), link(tested.numbers[chosen, :, k])
                errors[tested.groups[chosen]] = found - true
                moved[..., k] = link.inverse(link(numbers[..., k]) + errors[present])
            shifts.append(squared_shift(theta, bound.log_density(moved) - before))
        return np.mean(shifts, axis=0) * np.count_nonzero(self.sizes) / len(chosen)

    def _failure(self, discrepancies: Array) -> str:
        if not self._has_plenty or discrepancies.mean() < ROUGH:
            return ""
        return (
            f"the emulator of '{self.node.name}' predicts fresh simulations badly. The simulator "
            "may jump or oscillate as its parameters change, or solve too roughly"
        )
