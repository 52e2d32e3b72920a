"""Find the coefficients of a target, from the log densities of its rows alone.

If row i has the log density fᵢ(xᵢ·β), its score is fᵢ′ xᵢ. So the scores at one point give each xᵢ
up to a factor, for two evaluations a coefficient. Any function looks like that at a single point.
The test is at a second one, where every parameter differs: there, two short steps u and v must
change each row in the ratio of xᵢ·u to xᵢ·v.

It does not matter how the user has written the sum, nor what the link and the noise are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.graph.values import Array, Values
from abcg.mcmc.regression.coefficients import (
    Coefficients,
    LinearPredictor,
    RowDensities,
    components,
    stepped,
)
from abcg.mcmc.state import State, concatenate
from abcg.mcmc.target import Target, Variable


@dataclass(frozen=True)
class DetectionSettings:
    """Which coefficients are worth a level, and how they are measured.

    Changes of a row's log density are shares of one plus its size.
    """

    fewest: int = 12  # shared coefficients in a predictor; fewer move well among the others
    fewest_with_a_scale: int = 4  # in a vector with a parent, whose funnel needs no more
    most: int = 600  # with those of groups, since a proposal's cost grows as their cube
    most_alone: int = 1200  # with no variable above them, whose proposals would have that cost
    of_groups_for_each: int = 10  # shared one; more are moved quicker as a level of their own
    most_others: int = 24  # coordinates left above them, each of which costs a fit of their level
    shrinkages: tuple[float, ...] = (0.3, 0.03, 0.003)  # of prior draws, to find a tame point
    draws_to_shrink: int = 3
    measuring_change: float = 1e-4  # by the central differences that give the scores
    probe: float = 1e-6  # in units of the coefficients
    probes_tried: int = 32  # for one that is square to no row's weights
    displacement: float = 0.3  # of the second point, in those units
    most_halvings: int = 8  # of that, until the density is finite
    tolerance: float = 1e-3  # of the test, as a share of the rows' changes


DETECTION = DetectionSettings()


def find_coefficients(
    target: Target, rows: RowDensities, prior: State, point: State | None = None
) -> Coefficients | None:
    """Find the coefficients that are worth a level, or None, given some draws of the ``prior``.

    The variables of groups, such as random intercepts, must all be among them. They are measured
    at a ``point`` of the posterior, if one is known.
    """
    seen = _seen(target)
    candidates = _candidates(target, seen)
    is_real = all(prior.values[name].dtype.kind == "f" for name in seen)
    if not is_real or target.levels != target.smooth or not _is_worth_a_level(target, candidates):
        return None
    rng = np.random.default_rng(0)  # a model that has none keeps its draws
    point = _tame_point(target, prior) if point is None else point
    survey = _RowScores.at(rng, target, rows, point, prior)
    if survey is None:
        return None

    found = [names for names in survey.sums(candidates) if _has_many(target, names)]
    names = [name for each in found for name in each]
    if not _is_worth_a_level(target, names):
        return None
    predictors = tuple(map(survey.predictor, found))
    elementwise = frozenset(name for name in names if _is_elementwise(rng, target, name, prior))
    return Coefficients(rows, predictors, survey.point.coordinates, elementwise)


def measured_again(target: Target, prior: State, point: State) -> Coefficients | None:
    """Measure the coefficients at a ``point`` of the posterior, or return None if they hold there.

    A row that was flat where they were found has shown nothing of its weights.
    """
    coefficients = target.coefficients
    assert coefficients is not None
    rng = np.random.default_rng(0)
    rows = coefficients.row_densities
    if all(_holds(rng, target, rows, point.values, each) for each in coefficients.predictors):
        return None
    survey = _RowScores.at(rng, target, rows, point, prior)
    if survey is None:
        return None
    predictors = tuple(survey.predictor(each.names) for each in coefficients.predictors)
    return replace(coefficients, predictors=predictors, origin=point.coordinates)


def _seen(target: Target) -> list[str]:
    """List the variables that some factor takes."""
    parents = {parent for factor in target.factors.values() for parent in factor.parents}
    return [name for name in target.variables if name in parents]


def _candidates(target: Target, seen: Sequence[str]) -> list[str]:
    """List those that are no variable's parents: from few groups to many, and the longest first."""
    variables = target.variables
    parents = {parent for variable in variables.values() for parent in variable.parents}
    return sorted(
        (name for name in seen if name not in parents),
        key=lambda name: (target.groups(variables[name].plate), -variables[name].prior.width),
    )


def _shared(target: Target, names: Sequence[str]) -> list[Variable]:
    return [target.variables[name] for name in names if target.variables[name].plate is None]


def _has_many(target: Target, names: Sequence[str]) -> bool:
    """Whether these variables have too many shared coordinates to move among the others."""
    shared = _shared(target, names)
    # A short vector that is its scale times noise has no funnel, and mixes better with its scale.
    centred = [variable for variable in shared if variable.parents and variable.prior.centred]
    has_a_funnel = any(each.prior.width >= DETECTION.fewest_with_a_scale for each in centred)
    return has_a_funnel or sum(variable.prior.width for variable in shared) >= DETECTION.fewest


def _is_worth_a_level(target: Target, names: Sequence[str]) -> bool:
    """Whether these are many but not too many, and leave only a few shared variables above them."""
    others = [variable for name, variable in target.variables.items() if name not in names]
    width_of_others = sum(variable.prior.width for variable in others)
    are_others_few = width_of_others <= DETECTION.most_others
    if not are_others_few or any(variable.plate for variable in others):
        return False
    width = target.size - width_of_others
    shared = sum(variable.prior.width for variable in _shared(target, names))
    affordable = DETECTION.most if others else DETECTION.most_alone
    most = min(affordable, (1 + DETECTION.of_groups_for_each) * shared)
    return _has_many(target, names) and width <= most


def _tame_point(target: Target, prior: State) -> State:
    """Find the likeliest of some points near the prior's median, or near zero coordinates.

    Most draws of a hundred coefficients would round some chance to zero or one.
    """
    few = prior[: DETECTION.draws_to_shrink]
    medians = {name: np.median(z, axis=0) for name, z in prior.coordinates.items()}
    tried = []
    for shrinkage in DETECTION.shrinkages:
        for share_of_the_median in (0, 1):
            points = few
            for name, median in medians.items():
                z = share_of_the_median * median + shrinkage * (few.coordinates[name] - median)
                points = target.moved(points, [name], z)
            tried.append(points)
    points = target.evaluated(concatenate(tried))
    is_possible = np.isfinite(target.log_density(points, target.terms, None))
    log_likelihood = np.where(
        is_possible, target.log_density(points, target.factors, None), -np.inf
    )
    return points[[log_likelihood.argmax()]].position


def _is_elementwise(rng: np.random.Generator, target: Target, name: str, prior: State) -> bool:
    """Whether a change of some of a variable's coordinates leaves the other components alone."""
    z = prior.coordinates[name]
    before = prior.values[name].reshape(*z.shape[:2], -1)
    if before.shape != z.shape:
        return False
    is_changed = rng.random(z.shape) < 0.5
    changed = target.moved(prior, [name], np.where(is_changed, z[::-1], z))
    return bool((changed.values[name].reshape(z.shape) == before)[~is_changed].all())


class _RowScores:
    """The score of every row at one ``point``, in each variable that the factors take."""

    def __init__(
        self, rng: np.random.Generator, target: Target, rows: RowDensities, point: State
    ) -> None:
        self.rng = rng
        self.target = target
        self.rows = rows
        self.point = point
        self.densities = rows(target.constants | point.values)[0]
        self.scores: Values = {}  # (components, rows)
        self.units: Values = {}  # (components,)

    @classmethod
    def at(
        cls,
        rng: np.random.Generator,
        target: Target,
        rows: RowDensities,
        point: State,
        draws: State,
    ) -> "_RowScores | None":
        """Measure the scores, in steps scaled by the ``draws``. None if the density ends nearby."""
        survey = cls(rng, target, rows, point)
        for name in _seen(target):
            low, high = np.quantile(components(draws.values, [name]), [0.16, 0.84], axis=0)
            survey._measure(name, (high - low) / 2)
            if not np.isfinite(survey.scores[name]).all():
                return None
        return survey

    def _measure(self, name: str, spread: Array) -> None:
        size = 1 + np.abs(self.densities)
        steps = DETECTION.measuring_change * spread
        for _ in range(2):  # the second corrects a first step that was far too long
            trial = self._after(name, steps * self.rng.standard_normal(len(steps)))
            change = np.nan_to_num(np.abs(trial - self.densities) / size, nan=1, posinf=1).max()
            steps = steps * DETECTION.measuring_change / max(change, DETECTION.measuring_change)
        up = self._after(name, np.diag(steps))
        down = self._after(name, -np.diag(steps))
        scores = (up - down) / (2 * steps[:, None])
        mean_square = np.square(scores / size).sum(axis=1) / np.count_nonzero(scores, axis=1)
        self.scores[name] = scores
        self.units[name] = np.fmin(mean_square**-0.5, spread)

    def _after(self, name: str, steps: Array) -> Array:
        return self.rows(self.target.constants | stepped(self.point.values, [name], steps))

    def predictor(self, names: Sequence[str]) -> LinearPredictor:
        """Return the predictor that these variables would make."""
        scores = np.vstack([self.scores[name] for name in names]).T
        unit = np.concatenate([self.units[name] for name in names])
        lengths = np.linalg.norm(scores * unit, axis=1)
        rows = np.flatnonzero(lengths)
        design = scores[rows] / lengths[rows, None]
        probes = unit * self.rng.standard_normal((DETECTION.probes_tried, len(unit)))
        best = np.abs(probes @ design.T).min(axis=1, initial=np.inf).argmax()
        return LinearPredictor(tuple(names), rows, design, unit, DETECTION.probe * probes[best])

    def sums(self, candidates: Sequence[str]) -> list[tuple[str, ...]]:
        """Sort variables into sets that each make a linear predictor, and leave out the rest."""
        elsewhere = self._second_point()
        if elsewhere is None:
            return []

        def is_linear(names: Sequence[str]) -> bool:
            return _holds(self.rng, self.target, self.rows, elsewhere, self.predictor(names))

        found: list[tuple[str, ...]] = []
        for name in candidates:
            for place, names in enumerate(found):
                if self._share_rows(names, name) and is_linear([*names, name]):
                    # Groups come first, where their diagonal block spares most of a factorisation.
                    has_groups = self.target.variables[name].plate is not None
                    found[place] = (name, *names) if has_groups else (*names, name)
                    break
            else:
                if is_linear([name]):
                    found.append((name,))
        return found

    def _share_rows(self, names: Sequence[str], other: str) -> bool:
        """Whether some row depends on both. Variables with rows of their own pass any test."""
        of_the_other = self.scores[other].any(axis=0)
        return any(self.scores[name][:, of_the_other].any() for name in names)

    def _second_point(self) -> Values | None:
        """Move every variable a fair way, but keep the density finite."""
        names = list(self.units)
        sizes = np.concatenate([unit / np.sqrt(len(unit)) for unit in self.units.values()])
        steps = DETECTION.displacement * sizes * self.rng.choice([-1, 1], len(sizes))
        for halvings in range(DETECTION.most_halvings):
            values = stepped(self.point.values, names, steps / 2**halvings)
            if np.isfinite(self.rows(self.target.constants | values)).all():
                return values
        return None


def _holds(
    rng: np.random.Generator,
    target: Target,
    rows: RowDensities,
    values: Values,
    predictor: LinearPredictor,
) -> bool:
    """Whether two short steps from a point change the rows as the predictor says that they must."""
    other_probe = DETECTION.probe * predictor.unit * rng.standard_normal(len(predictor.unit))
    steps = np.array([0 * other_probe, predictor.probe, other_probe])
    densities = rows(target.constants | stepped(values, predictor.names, steps))
    changes = densities[1:] - densities[0]
    first, second = changes[:, predictor.rows]
    expected = first * (predictor.design @ other_probe)
    mismatch = np.linalg.norm(expected - second * predictor.probed)
    of_other_rows = np.linalg.norm(np.delete(changes[0], predictor.rows))
    are_others_flat = of_other_rows <= DETECTION.tolerance * np.linalg.norm(first)
    return bool(are_others_flat and mismatch < DETECTION.tolerance * np.linalg.norm(expected))
