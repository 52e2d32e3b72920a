"""Learn an emulated likelihood from records of a simulator's numbers, and measure its error.

A record and the data give the true log density of every row, so any emulator can be judged on a
validation set in the unit that matters. Its *discrepancy* in one row is the squared difference
between the true and the emulated deviance residual: for normal noise, (error / sd)². Summed over
all rows, that bounds the squared error of any posterior mean, in posterior sds.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array, Node
from abcg.graph.simulator import Simulator
from abcg.likelihood.emulated import LIMITS, BoundEmulated, EmulatedLikelihood, Region, pins_of
from abcg.likelihood.emulators import formulas
from abcg.likelihood.emulators.records import Emulator, Link, Records, Rows, predict, rank_in_group
from abcg.likelihood.emulators.surface import Coordinates, Surface, SurfaceFitter, recent
from abcg.likelihood.error import squared_shift
from abcg.likelihood.exact_record import Record
from abcg.likelihood.features import ParentFeatures, SuccessFeatures
from abcg.likelihood.learned import LearnedLikelihood
from abcg.likelihood.linear import Count, Dictionary
from abcg.likelihood.protocol import ErrorShare, Posterior, Simulations
from abcg.likelihood.training import LARGEST

MOST_KEPT, KEPT_PER_GROUP, MOST_CELLS = 2000, 60, 5_000_000  # simulations, and numbers in them
FOLDS = 4  # one recent simulation in so many is in the validation set
NEGLIGIBLE = 0.1  # a bound on the error, in posterior sds, that needs no more simulations
TRIALS, MOST_DRAWS = 24, 400  # of held-out errors, and of the posterior, in the measure of error
NEAR, FEWEST_TESTED = 2.0, 5  # posterior sds, within which those are taken; their least number
PLENTY = 25  # simulations of a pattern for each parent, on which a smooth function is known well
ADEQUATE = 0.1  # the discrepancy of a group, below which a round shows where the posterior is
ROUGH = 1.0  # the discrepancy of a whole group that is then too large
NUDGE, IMPOSSIBLE = 1e-30, 1e12  # what is almost zero; a log density that is almost infinite
KNEES = {"linear": 1.0, "compressed": 0.03}  # of the inverse sinh, as shares of a large number


class Choice(NamedTuple):
    scale: str
    stages: str


class EmulationLearner:
    """The results that it takes are the recorder's: (n, rows, numbers)."""

    def __init__(self, simulator: Simulator, node: Node, record: Record) -> None:
        self.record, self.rows = record, Rows(simulator, node)
        self.sizes, self.provisional, self.enough = self.rows.table.sizes, True, False
        self.node = replace(node, function=record.recorder, recorded=len(record.supports))
        bare = replace(record.recorder, node=replace(record.recorder.node, function=None))
        self.noise = Record(bare).log_density  # without the user's function, so that it pickles
        self.kept: Records | None = None
        self.rounds = self.seen = self.searched = 0
        self.positive: Any = True  # which parents have always been so
        self.formulas: dict[int, Emulator | None] = {}
        self.choices: dict[int, Choice] = {}
        self.fitters: dict[tuple[int, str], SurfaceFitter] = {}

    def add(self, simulations: Sequence[Simulations]) -> None:
        parts, width = [self.kept] if self.kept else [], len(self.record.supports)
        (groups, length), new = self.rows.present.shape, []
        for own in simulations:
            numbers = np.full((len(own.near), length, width), np.nan)
            results = own.results.reshape(len(numbers), -1, width)
            numbers[:, : results.shape[1]] = results
            same = np.ones(len(numbers), int)
            new.append(
                Records(own.group * same, own.parents, numbers, self.rounds * same, own.near)
            )
            self.positive &= (own.parents > 0).all(axis=0)
            self.seen += len(numbers)
        kept = Records(*map(np.concatenate, zip(*parts, *new, strict=True)))
        most = min(max(MOST_KEPT / groups, KEPT_PER_GROUP), MOST_CELLS / (groups * length * width))
        self.kept, self.rounds = kept.where(rank_in_group(kept.groups) < most), self.rounds + 1

    def fit(self, rng: np.random.Generator) -> EmulatedLikelihood:
        """It is tempered by its own error, lest chains settle where only the emulator fits."""
        assert self.kept is not None
        sound = (np.abs(self.kept.numbers) < LARGEST) | self.record.fixed
        sound &= ~np.isnan(self.kept.numbers)
        self.worked = np.asarray((sound.all(axis=2) | ~self.rows.present[self.kept.groups]).all(1))
        self.records = records = self.kept.where(self.worked)
        self.pins = self._pins()
        foreseen = self._find_formulas(rng)
        latest = recent(records)
        self.coordinates = Coordinates(self.positive, records.parents[latest])
        self.held_out = np.zeros_like(latest)
        self.held_out[rng.permutation(np.flatnonzero(latest))[::FOLDS]] = True
        validation = records.where(self.held_out)
        emulated = validation.numbers.copy()
        for k in self._flexible:
            emulated[..., k] = self._select(rng, k)
        by_group = self._discrepancy(validation, emulated)
        by_value = by_group / np.maximum(self.sizes[validation.groups], 1)
        self.likelihood = self._likelihood(rng)
        self.provisional = bool(np.quantile(by_group, 0.75) > ADEQUATE)
        near = validation.near & (validation.rounds == self.rounds - 1)
        self.enough = bool(
            self.rounds > 1
            and foreseen
            and all(self.likelihood.patterns.values())
            and self.worked[self.kept.rounds == self.rounds - 1].all()
            and by_value[near if near.any() else ...].mean() * self.sizes.sum() < NEGLIGIBLE**2
        )
        return replace(self.likelihood, tempering=float(np.median(by_value)))

    def final(self, rng: np.random.Generator) -> EmulatedLikelihood:
        return self.likelihood

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        """How far the means move if each group errs as it does on a held-out simulation."""
        bound = BoundEmulated(self.likelihood, self.rows)
        some = slice(None, None, -(-len(posterior.standardised) // MOST_DRAWS))
        parents, theta = bound.parents(posterior.values)[some], posterior.standardised[some]
        variance, failure = np.zeros(theta.shape[1]), ""
        if self._flexible:
            tested, emulated = self._cross_validated(rng, parents)
            variance += self._variance(rng, bound, parents, theta, tested, emulated)
            failure = self._failure(tested, emulated)
        if bound.success:
            halves = rng.permutation(len(self.worked)) % 2 == 0
            both = [replace(self.likelihood, success=self._success(h)) for h in (halves, ~halves)]
            first, second = (BoundEmulated(own, self.rows)(posterior.values)[some] for own in both)
            variance += squared_shift(theta, (first - second) / 2)
        region = self.likelihood.region
        outside = bool(bound.unknown.any() or (region and region.misses(parents)))
        return ErrorShare(variance, np.zeros((5, len(posterior.tested))), outside, failure)

    @property
    def _flexible(self) -> list[int]:
        return [k for k, formula in self.formulas.items() if formula is None]

    def _find_formulas(self, rng: np.random.Generator) -> bool:
        """Whether those of the round before foresaw this one. A vain search is seldom repeated."""
        due, foreseen = self.seen >= 2 * self.searched, True
        for k, fixed in enumerate(self.record.fixed):
            own, formula = self.records.of_number(k), self.formulas.get(k)
            if fixed:
                self.formulas[k] = formulas.copied(self.rows, own)
            elif not formulas.holds(formula, self.rows, own) if formula else due:
                self.formulas[k] = formulas.find_formula(rng, self.rows, own)
                foreseen &= self.formulas[k] is None
        self.searched = self.seen if due else self.searched
        return foreseen

    def _pins(self) -> dict[str, Array]:
        """The constant numbers of the rows whose density turns on an exact zero; NaN elsewhere."""
        records, pins = self.records, {}
        nudged = np.where(
            (records.numbers == 0) & ~np.array(self.record.fixed), NUDGE, records.numbers
        )
        true, other = (self._log_density(records, own) for own in (records.numbers, nudged))
        degenerate = (true > -IMPOSSIBLE) & (np.abs(true - other) > 1)
        for pattern, own in records.by_pattern(self.rows).items():
            numbers = records.numbers[own, : self.rows.table.lengths[records.groups[own[0]]]]
            if (rows := degenerate[own, : numbers.shape[1]].any(axis=0)).any():
                constant = rows[:, None] & (np.ptp(numbers, axis=0) == 0)
                pins[pattern] = np.where(constant, numbers[0], np.nan)
        return pins

    def _select(self, rng: np.random.Generator, k: int) -> Array:
        """Choose a surface for one number, and return what it gives for the validation set.

        The first round tries every scale. Later ones try the last choice, and one other in turn.
        """
        validation = self.records.where(self.held_out)
        training = validation if self.held_out.all() else self.records.where(~self.held_out)
        scales, patterns = list(self._links(k)), training.by_pattern(self.rows)
        stages = ["pooled"]
        if len(training.groups) >= (2 + training.parents.shape[1]) * len(set(self.rows.patterns)):
            stages += ["both", *["local"] * (len(patterns) == len(set(self.rows.patterns)))]
        if (last := self.choices.get(k)) and last.scale in scales:
            others = [scale for scale in scales if scale != last.scale]
            scales = [last.scale, others[self.rounds % len(others)]]
        found, numbers = {}, validation.numbers.copy()
        for scale in scales:
            surfaces = self._surfaces(rng, k, scale, training, stages, tune=True)
            for name, surface in zip(stages, surfaces, strict=True):
                numbers[..., k] = emulated = self._predicted(surface, k, validation)
                loss = np.log(self._discrepancy(validation, numbers) + 1e-8).mean()
                found[Choice(scale, name)] = loss, emulated
        self.choices[k] = min(found, key=lambda choice: found[choice][0])
        return found[self.choices[k]][1]

    def _links(self, k: int) -> dict[str, Link]:
        """Those that the number's values allow."""
        records = self.records
        numbers = records.numbers[..., k]
        fit = self._log_density(records, records.numbers).sum(axis=1)
        fit /= np.maximum(self.sizes[records.groups], 1)
        large = np.nanquantile(np.abs(numbers[fit >= np.sort(fit)[len(fit) * 3 // 4]]), 0.9) or 1.0
        links = {name: Link("asinh", share * large) for name, share in KNEES.items()}
        if np.nanmin(numbers) > 0:
            links["log"] = Link("log")
            if self.record.supports[k] == "unit" and np.nanmax(numbers) < 1:
                links["logit"] = Link("logit")
        return links

    def _surfaces(
        self,
        rng: np.random.Generator,
        k: int,
        scale: str,
        records: Records,
        stages: Sequence[str],
        tune: bool = False,
    ) -> list[Surface]:
        fitter = self.fitters.setdefault((k, scale), SurfaceFitter(self.rows))
        link = self._links(k)[scale]
        return fitter.fit(rng, link, self.coordinates, records.of_number(k), stages, tune)

    def _chosen(self, rng: np.random.Generator, k: int, records: Records) -> Surface:
        return self._surfaces(rng, k, self.choices[k].scale, records, [self.choices[k].stages])[0]

    def _predicted(self, surface: Surface, k: int, records: Records) -> Array:
        numbers = predict(surface.bind(self.rows), self.rows, records)
        return numbers.clip(*LIMITS[self.record.supports[k]])

    def _log_density(self, records: Records, numbers: Array) -> Array:
        with np.errstate(all="ignore"):
            each = self.record.log_density(numbers, self.rows.data[records.groups])
        each = np.where(self.rows.present[records.groups], each, 0)
        return np.nan_to_num(each, nan=-np.inf).clip(-IMPOSSIBLE, IMPOSSIBLE)

    def _discrepancy(self, records: Records, emulated: Array) -> Array:
        """Of each simulation. A row's deviance is measured from the best that it was seen to do."""
        best = np.full(self.rows.present.shape, -np.inf)
        np.maximum.at(
            best, self.records.groups, self._log_density(self.records, self.records.numbers)
        )
        pins = pins_of(self.pins, self.rows, emulated.shape[-1])[records.groups]
        emulated = np.where(np.isnan(pins), emulated, pins)
        both = np.array([self._log_density(records, own) for own in (records.numbers, emulated)])
        true, found = np.sqrt(2 * (np.maximum(best[records.groups], both.max(axis=0)) - both))
        return np.square(true - found).sum(axis=1)

    def _likelihood(self, rng: np.random.Generator) -> EmulatedLikelihood:
        records, region = self.records, None
        surfaces = {k: self._chosen(rng, k, records) for k in self._flexible}
        if surfaces and (relevant := np.any([s.relevant for s in surfaces.values()], axis=0)).any():
            typical = records.parents[recent(records)][:, relevant]
            region = Region(relevant, ParentFeatures(typical, typical))
        simulated, patterns = records.by_pattern(self.rows), self.rows.patterns
        return EmulatedLikelihood(
            self.rows.table.node.name,
            self.noise,
            self.record.supports,
            self.rows.features,
            [formula or surfaces[k] for k, formula in self.formulas.items()],
            {p: p in simulated or not n for p, n in zip(patterns, self.sizes, strict=True)},
            self.pins,
            region,
            None if self.worked.all() else self._success(np.ones_like(self.worked)),
        )

    def _success(self, some: Array) -> LearnedLikelihood:
        """A logistic regression of whether a simulation works, on ``some`` of them."""
        assert self.kept is not None
        rows, parents = self.rows, self.kept.parents
        scaled, features = (
            ParentFeatures(parents, parents),
            SuccessFeatures(rows.features.covariates),
        )
        examples = features.examples(scaled(parents), rows.context, self.kept.groups, self.worked)
        examples = examples.where(some)
        terms = Dictionary(examples, parents.shape[1], features.covariates)
        logistic = Count.fit(terms, examples, np.inf, trials=1)
        return LearnedLikelihood(
            rows.table.node.name, scaled, rows.features, [(features, logistic)], {}
        )

    def _cross_validated(self, rng: np.random.Generator, draws: Array) -> tuple[Records, Array]:
        """The simulations near these draws of the parents, and their numbers when held out."""
        records, region = self.records, self.likelihood.region
        relevant = region.relevant if region else slice(None)
        x, at = (self.coordinates(own)[..., relevant] for own in (records.parents, draws))
        deviation = (x - at.mean(axis=0)[records.groups]) / (at.std(axis=0) + 1e-12)[records.groups]
        distance = np.sqrt(np.mean(deviation**2, axis=1))
        near = distance <= max(NEAR, np.sort(distance)[:FEWEST_TESTED].max())
        if any(own.by_pattern for own in self.likelihood.emulators):
            # No other group can vouch for this one, so it is tested even if that is from afar.
            order = np.argsort(distance)
            near[order[np.unique(records.groups[order], return_index=True)[1]]] = True
        emulated, folds = records.numbers.copy(), rng.permutation(len(near)) % FOLDS
        for fold in np.unique(folds[near]):
            held = folds == fold
            for k in self._flexible:
                surface = self._chosen(rng, k, records.where(~held))
                emulated[held, :, k] = self._predicted(surface, k, records.where(held))
        return records.where(near), emulated[near]

    def _variance(
        self,
        rng: np.random.Generator,
        bound: BoundEmulated,
        parents: Array,
        theta: Array,
        tested: Records,
        emulated: Array,
    ) -> Array:
        rows, numbers = self.rows, bound.numbers(parents)
        before, shifts = bound.log_density(numbers), []
        for _ in range(TRIALS):
            order, moved = rng.permutation(len(emulated)), numbers.copy()
            for k in self._flexible:
                link, errors = self._links(k)[self.choices[k].scale], np.zeros(rows.present.shape)
                # Of a group's simulations, the last in this order is the one that stays.
                own = link(emulated[order, :, k]) - link(tested.numbers[order, :, k])
                errors[tested.groups[order]] = own
                own = link.inverse(link(numbers[..., k]) + errors[rows.present])
                moved[..., k] = own.clip(*LIMITS[self.record.supports[k]])
            shifts.append(squared_shift(theta, bound.log_density(moved) - before))
        return np.mean(shifts, axis=0) * (self.sizes > 0).sum() / len(np.unique(tested.groups))

    def _failure(self, tested: Records, emulated: Array) -> str:
        parents = tested.parents.shape[1]
        plenty = len(self.records.groups) >= PLENTY * parents * len(set(self.rows.patterns))
        if not plenty or self._discrepancy(tested, emulated).mean() < ROUGH:
            return ""
        return (
            f"the emulator of '{self.rows.table.node.name}' predicts fresh simulations badly. The "
            "simulator may jump or oscillate as its parameters change, or solve too roughly"
        )
