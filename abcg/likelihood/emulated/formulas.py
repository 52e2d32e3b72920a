"""Numbers that follow a formula, which is then found exactly and holds for all parents.

A number may be a constant or a covariate. Or it may be linear, after a link, in products of the
parents and the covariates, as in any generalised linear model. Or it may be linear in the parents
with coefficients of its own in each row, which serves covariates that the model does not declare.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable
from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.likelihood.emulated.link import Link
from abcg.likelihood.emulated.records import Emulator, Predictor, Records, Rows, predict
from abcg.likelihood.examples import Examples
from abcg.likelihood.features import robust
from abcg.likelihood.terms import Dictionary, Terms


@dataclass(frozen=True)
class FormulaSearch:
    """How far the search for a formula goes, and when one is believed."""

    tolerance: float = 1e-8  # the relative error that rounding explains
    negligible_term: float = 1e-3  # a term below this share of the tolerance only fits rounding
    spare_simulations: int = 3  # beyond the number of coefficients, which could refute a formula
    most_examples: int = 3000  # rows, in a search for terms
    most_terms: int = 16  # that a search may choose,
    terms_per_parent: int = 4  # and so many more for each parent
    most_levels: int = 100  # of a column of whole numbers that may index a vector
    largest_exponent: float = 30.0  # in size, of a parent whose exponential is tried


FORMULAS = FormulaSearch()
SATURATED = {"identity": np.inf, "log": 600.0, "logit": 10.0}  # beyond which a link loses digits


@dataclass(frozen=True, eq=False)
class Known(Emulator):
    """A number that does not depend on the parents."""

    source: float | str | dict[str, Array]  # a constant, a covariate's name, or rows by pattern

    @property
    @override
    def by_pattern(self) -> bool:
        return isinstance(self.source, dict)

    @override
    def bind(self, rows: Rows) -> Predictor:
        if isinstance(self.source, dict):
            values = rows.stacked(self.source, np.full(1, np.nan))[:, : rows.present.shape[1]]
        elif isinstance(self.source, str):
            values = rows.table.covariates[self.source][..., 0]
        else:
            values = np.array(self.source)
        by_row = np.broadcast_to(values, rows.present.shape)[rows.group, rows.position]
        return lambda parents: by_row[None]


class Basis:
    """The features of the parents that a formula is linear in, each at unit size.

    They are the parents, and if ``curved`` also their logarithms and their exponentials.
    """

    def __init__(self, parents: Array, curved: bool) -> None:
        is_small = (np.abs(parents) < FORMULAS.largest_exponent).all(axis=0)
        self.logs = np.flatnonzero(curved & Support(parents).positive)
        self.exps = np.flatnonzero(curved & is_small)
        self.centre, self.size = robust(self._unscaled(parents))

    def __call__(self, parents: Array) -> Array:
        """Turn parents (..., components) into features (..., features)."""
        return (self._unscaled(parents) - self.centre) / self.size

    def _unscaled(self, parents: Array) -> Array:
        if not len(self.logs) + len(self.exps):
            return parents
        logs = np.log(np.maximum(parents[..., self.logs], 1e-300))
        exps = np.exp(np.minimum(parents[..., self.exps], 200))  # so that products stay finite
        return np.concatenate([parents, logs, exps], axis=-1)


@dataclass(frozen=True, eq=False)
class LinearFormula(Emulator):
    """A number whose link is a sum of products of the parents' features and a row's covariates."""

    link: Link
    basis: Basis
    levels: dict[int, Array]  # by column of whole numbers, the values that have an indicator
    terms: Terms
    by_pattern = False

    @override
    def bind(self, rows: Rows) -> Predictor:
        context = _row_features(rows, self.levels)[rows.group, rows.position]
        # Terms read only the features of the rows, and the group of each.
        total = self.terms.bind(Examples(context, rows.group, context, context, context))
        return lambda parents: self.link.inverse(total(self.basis(parents)))


@dataclass(frozen=True, eq=False)
class LinearByRow(Emulator):
    """A number whose link is linear in the parents' features, with other weights in each row."""

    link: Link
    basis: Basis
    weights: dict[str, Array]  # by pattern: (1 + features, rows), the intercept first
    by_pattern = True

    @override
    def bind(self, rows: Rows) -> Predictor:
        weights = rows.stacked(self.weights, np.zeros((1, 1)))

        def predictor(parents: Array) -> Array:
            # (groups, draws, rows)
            total = weights[:, :1] + self.basis(parents).swapaxes(0, 1) @ weights[:, 1:]
            return self.link.inverse(total[rows.group, :, rows.position].T)

        return predictor


def find_formula(rng: np.random.Generator, rows: Rows, records: Records) -> Emulator | None:
    """Find the simplest formula that gives one number in all of these simulations, if any does."""
    for formula in _candidates(rng, rows, records):
        if holds(formula, rows, records):
            return formula
    return None


def copied(rows: Rows, records: Records) -> Known:
    """Copy a number that is known not to depend on the parents, to its last bit."""
    present = rows.present[records.groups]
    for constant in _constants(rows, records):
        if (predict(constant, rows, records) == records.numbers)[present].all():
            return constant
    by_pattern = records.by_pattern(rows).items()
    return Known({pattern: records.numbers[indices[0]] for pattern, indices in by_pattern})


def holds(formula: Emulator, rows: Rows, records: Records) -> bool:
    """Whether a formula gives one number in all of these simulations, to within rounding."""
    present = rows.present[records.groups]
    true = records.numbers[present]
    error = np.abs(predict(formula, rows, records)[present] - true)
    # Where terms cancel, a small number has the rounding error of a usual one.
    usual = np.median(np.abs(true))
    return bool((error <= FORMULAS.tolerance * (np.abs(true) + usual)).all())


def _candidates(rng: np.random.Generator, rows: Rows, records: Records) -> Iterator[Emulator]:
    """Yield the best formula of each form, the simplest first. Each is fitted when asked for."""
    yield from _constants(rows, records)
    links = _links(records.numbers[rows.present[records.groups]])
    bases = [Basis(records.parents, curved) for curved in (False, True)]
    levels = _levels_of_whole_numbers(rows)
    indicator_sets = [{}, levels] if levels else [{}]
    for indicators, basis, link in product(indicator_sets, bases, links):
        if formula := _fit_linear(rng, rows, records, link, basis, indicators):
            yield formula
    for basis, link in product(bases, links):
        if by_row := _fit_linear_by_row(rows, records, link, basis):
            yield by_row


def _constants(rows: Rows, records: Records) -> Iterator[Known]:
    """Yield the first value seen, and each numeric covariate, as what the number may always be."""
    yield Known(float(records.numbers[rows.present[records.groups]][0]))
    for name, column in rows.table.covariates.items():
        if column.dtype.kind != "U" and column.shape[-1] == 1:
            yield Known(name)


def _links(numbers: Array) -> list[Link]:
    support = Support(numbers.ravel())
    links = [Link("identity")]
    if support.non_negative:
        links.append(Link("log"))
    if support.unit:
        links.append(Link("logit"))
    return links


def _levels_of_whole_numbers(rows: Rows) -> dict[int, Array]:
    """Find the columns that may index a vector, and their values, if more than two."""
    columns = rows.context.counts[rows.table.inside].T
    distinct = enumerate(map(np.unique, columns))
    return {
        column: values for column, values in distinct if 2 < len(values) <= FORMULAS.most_levels
    }


def _row_features(rows: Rows, levels: dict[int, Array]) -> Array:
    """Return the covariates, and then an indicator for each level: (groups, rows, features)."""
    parts = [rows.context.features[..., : rows.features.covariates]]
    for column, values in levels.items():
        indicators = rows.context.counts[..., column, None] == values
        if not indicators[rows.present].any(axis=-1).all():
            raise Unsuitable(
                f"a covariate of '{rows.table.node.name}' has a level that was never seen",
                "learn the likelihood on this table",
            )
        parts.append(indicators)
    return np.concatenate(parts, axis=-1)


def _fit_linear(
    rng: np.random.Generator,
    rows: Rows,
    records: Records,
    link: Link,
    basis: Basis,
    levels: dict[int, Array],
) -> LinearFormula | None:
    """Choose terms by orthogonal matching pursuit, which finds a sparse solution if there is one.

    The result is None if there are too few simulations to refute the formula.
    """
    linked = link(records.numbers)
    is_usable = rows.present[records.groups] & (np.abs(linked) < SATURATED[link.name])
    simulation, position = np.nonzero(is_usable)
    if len(np.unique(simulation)) < 2 * FORMULAS.spare_simulations:
        return None
    sample = np.sort(rng.permutation(len(simulation))[: FORMULAS.most_examples])
    simulation = simulation[sample]
    position = position[sample]
    y = linked[simulation, position]
    context = _row_features(rows, levels)[records.groups[simulation], position]
    examples = Examples(basis(records.parents), simulation, context, context, y)

    components = records.parents.shape[1]
    dictionary = Dictionary(examples, components, rows.features.covariates)
    dictionary.most = min(FORMULAS.most_terms + FORMULAS.terms_per_parent * components, len(y) // 2)
    # A heavy-tailed prior makes a few values far larger than the rest.
    weight = 1 / (np.abs(y) + np.median(np.abs(y)) + 1e-150)
    weight /= weight.max()
    terms = dictionary.choose(y, weight**2)
    for _ in range(2):  # the second time, without the terms that only fit the rounding
        terms = _refitted(terms, examples, y, weight)

    unknowns = len(np.unique(terms.parents, axis=0))
    if unknowns + FORMULAS.spare_simulations > len(np.unique(simulation)):
        return None
    return LinearFormula(link, basis, levels, terms)


def _refitted(terms: Terms, examples: Examples, y: Array, weight: Array) -> Terms:
    """Fit the terms' weights by least squares, and drop the terms that turn out negligible."""
    x = terms.columns(examples) * weight[:, None]
    unit = np.linalg.norm(x, axis=0) + 1e-300
    shares = np.linalg.lstsq(x / unit, y * weight)[0]
    kept = np.abs(shares) >= FORMULAS.negligible_term * FORMULAS.tolerance * np.abs(shares).max()
    return Terms(terms.parents[kept], terms.row[kept], (shares / unit)[kept])


def _fit_linear_by_row(
    rows: Rows, records: Records, link: Link, basis: Basis
) -> LinearByRow | None:
    """Regress each row of each pattern apart, or return None if one has too few simulations."""
    x = np.column_stack([np.ones(len(records.parents)), basis(records.parents)])
    y = link(records.numbers)
    saturated = np.abs(y) >= SATURATED[link.name]
    weights = {}
    for pattern, indices in records.by_pattern(rows).items():
        usable = indices[~saturated[indices].any(axis=1)]
        if len(usable) >= x.shape[1] + FORMULAS.spare_simulations:
            weights[pattern] = np.linalg.lstsq(x[usable], np.nan_to_num(y[usable]))[0]
    return LinearByRow(link, basis, weights) if rows.patterns_with_data <= weights.keys() else None
