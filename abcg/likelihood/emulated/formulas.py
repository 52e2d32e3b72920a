"""Numbers that follow a formula, which is then found exactly and holds for all parents.

A number may be a constant or a covariate. Or it may be linear, after a link, in products of the
parents and the covariates, as in any generalised linear model. Or it may be linear in the parents
with coefficients of its own in each row, which serves covariates that the model does not declare.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Array
from abcg.graph.support import Support
from abcg.likelihood.emulated.records import Emulator, Link, Predictor, Records, Rows, predict
from abcg.likelihood.examples import Examples
from abcg.likelihood.features import robust
from abcg.likelihood.terms import Dictionary, Terms

EXACT = 1e-8  # a relative error that rounding explains
SPARE = 3  # simulations beyond the number of coefficients, which could refute a formula
MOST_EXAMPLES = 3000  # in a search for terms
TERMS, TERMS_PER_PARENT = 16, 4  # the most that a search may choose
MOST_LEVELS = 100  # of a column of whole numbers that may index a vector
LARGEST_EXPONENT = 30.0  # of a parent that may be a logarithm
SATURATED = {"identity": np.inf, "log": 600.0, "logit": 10.0}  # beyond which digits are lost


@dataclass(frozen=True, eq=False)
class Known:
    """The same for all parents: a constant, the name of a covariate, or the rows by pattern."""

    source: float | str | dict[str, Array]

    @property
    def by_pattern(self) -> bool:
        return isinstance(self.source, dict)

    def bind(self, rows: Rows) -> Predictor:
        if isinstance(self.source, dict):
            values = stacked(self.source, rows, np.full(1, np.nan))[:, : rows.present.shape[1]]
        elif isinstance(self.source, str):
            values = rows.table.covariates[self.source][..., 0]
        else:
            values = np.array(self.source)
        own = np.broadcast_to(values, rows.present.shape)[rows.owner, rows.row]
        return lambda parents: own[None]


class Basis:
    """The parents at unit size; if ``curved``, also their logarithms and their exponentials."""

    def __init__(self, parents: Array, curved: bool) -> None:
        self.logs = np.flatnonzero(curved & Support(parents).positive)
        self.exps = np.flatnonzero(curved & (np.abs(parents) < LARGEST_EXPONENT).all(axis=0))
        self.centre, self.size = robust(self._raw(parents))

    def __call__(self, parents: Array) -> Array:
        return (self._raw(parents) - self.centre) / self.size

    def _raw(self, parents: Array) -> Array:
        if not len(self.logs) + len(self.exps):
            return parents
        logs = np.log(np.maximum(parents[..., self.logs], 1e-300))
        exps = np.exp(np.minimum(parents[..., self.exps], 200))
        return np.concatenate([parents, logs, exps], axis=-1)


@dataclass(frozen=True, eq=False)
class LinearFormula:
    link: Link
    basis: Basis
    levels: dict[int, Array]  # of the columns of whole numbers that have indicators
    terms: Terms
    by_pattern = False

    def bind(self, rows: Rows) -> Predictor:
        context = _context(rows, self.levels)[rows.owner, rows.row]
        total = self.terms.bind(Examples(context, rows.owner, context, context, context))
        return lambda parents: self.link.inverse(total(self.basis(parents)))


@dataclass(frozen=True, eq=False)
class LinearByRow:
    link: Link
    basis: Basis
    weights: dict[str, Array]  # by pattern: (1 + features, rows)
    by_pattern = True

    def bind(self, rows: Rows) -> Predictor:
        weights = stacked(self.weights, rows, np.zeros((1, 1)))

        def predictor(parents: Array) -> Array:
            total = weights[:, :1] + self.basis(parents).swapaxes(0, 1) @ weights[:, 1:]
            return self.link.inverse(total[rows.owner, :, rows.row].T)

        return predictor


def stacked(by_pattern: dict[str, Array], rows: Rows, missing: Array) -> Array:
    """An array for each group, padded with zeros; or only one, if all have the same pattern."""
    patterns = rows.patterns if len(set(rows.patterns)) > 1 else rows.patterns[:1]
    parts = [by_pattern.get(pattern, missing) for pattern in patterns]
    result = np.zeros((len(parts), *np.max([part.shape for part in parts], axis=0)))
    for own, part in zip(result, parts, strict=True):
        own[tuple(map(slice, part.shape)) if part is not missing else ...] = part
    return result


def find_formula(rng: np.random.Generator, rows: Rows, records: Records) -> Emulator | None:
    """The simplest that gives one number in all of these simulations."""
    return next((own for own in _candidates(rng, rows, records) if holds(own, rows, records)), None)


def copied(rows: Rows, records: Records) -> Known:
    """A number that is known not to depend on the parents, to its last bit."""
    needed = rows.present[records.groups]
    for own in _constants(rows, records):
        if (predict(own.bind(rows), rows, records) == records.numbers)[needed].all():
            return own
    return Known({key: records.numbers[own[0]] for key, own in records.by_pattern(rows).items()})


def holds(formula: Emulator, rows: Rows, records: Records) -> bool:
    true, needed = records.numbers, rows.present[records.groups]
    found = predict(formula.bind(rows), rows, records)[needed]
    # Where terms cancel, a small number has the rounding error of a usual one.
    usual = np.median(np.abs(true[needed]))
    return bool((np.abs(found - true[needed]) <= EXACT * (np.abs(true[needed]) + usual)).all())


def _constants(rows: Rows, records: Records) -> Iterator[Known]:
    yield Known(float(records.numbers[rows.present[records.groups]][0]))
    for name, column in rows.table.covariates.items():
        if column.dtype.kind != "U" and column.shape[-1] == 1:
            yield Known(name)


def _candidates(rng: np.random.Generator, rows: Rows, records: Records) -> Iterator[Emulator]:
    yield from _constants(rows, records)
    support = Support(records.numbers[rows.present[records.groups]].ravel())
    links = [Link("identity")]
    if support.non_negative:
        links.append(Link("log"))
    if support.unit:
        links.append(Link("logit"))
    bases = [Basis(records.parents, curved) for curved in (False, True)]
    counts = rows.context.counts[rows.table.inside]
    levels = {i: np.unique(column) for i, column in enumerate(counts.T)}
    levels = {i: own for i, own in levels.items() if 2 < len(own) <= MOST_LEVELS}
    for indicators in [{}, *[levels] * bool(levels)]:
        for basis in bases:
            for link in links:
                yield from _linear(rng, rows, records, link, basis, indicators)
    for basis in bases:
        for link in links:
            yield from _linear_by_row(rows, records, link, basis)


def _context(rows: Rows, levels: dict[int, Array]) -> Array:
    """The covariates, and then an indicator for each level: (groups, rows, features)."""
    parts = [rows.context.features[..., : rows.features.covariates]]
    for column, own in levels.items():
        parts.append(rows.context.counts[..., column, None] == own)
        if not parts[-1][rows.present].any(axis=-1).all():
            raise Unsuitable(
                f"a covariate of '{rows.table.node.name}' has a level that was never seen",
                "learn the likelihood on this table",
            )
    return np.concatenate(parts, axis=-1)


def _linear(
    rng: np.random.Generator,
    rows: Rows,
    records: Records,
    link: Link,
    basis: Basis,
    levels: dict[int, Array],
) -> Iterator[LinearFormula]:
    """By orthogonal matching pursuit, which finds a sparse solution if there is one."""
    y, parents = link(records.numbers), records.parents.shape[1]
    owner, row = np.nonzero(rows.present[records.groups] & (np.abs(y) < SATURATED[link.name]))
    if len(np.unique(owner)) < 2 * SPARE:
        return
    some = np.sort(rng.permutation(len(owner))[:MOST_EXAMPLES])
    owner, row = owner[some], row[some]
    context, y = _context(rows, levels)[records.groups[owner], row], y[owner, row]
    examples = Examples(basis(records.parents), owner, context, context, y)
    dictionary = Dictionary(examples, parents, rows.features.covariates)
    dictionary.most = min(TERMS + TERMS_PER_PARENT * parents, len(y) // 2)
    # A heavy-tailed prior makes a few values far larger than the rest.
    weight = 1 / (np.abs(y) + np.median(np.abs(y)) + 1e-150)
    weight /= weight.max()
    terms = dictionary.choose(y, weight**2)
    for _ in range(2):  # the second time, without the terms that only fit the rounding
        x = terms.columns(examples) * weight[:, None]
        unit = np.linalg.norm(x, axis=0) + 1e-300
        shares = np.linalg.lstsq(x / unit, y * weight)[0]
        kept = np.abs(shares) >= 1e-3 * EXACT * np.abs(shares).max()
        terms = Terms(terms.parents[kept], terms.row[kept], (shares / unit)[kept])
    if len(np.unique(terms.parents, axis=0)) + SPARE <= len(np.unique(owner)):
        yield LinearFormula(link, basis, levels, terms)


def _linear_by_row(rows: Rows, records: Records, link: Link, basis: Basis) -> Iterator[LinearByRow]:
    x = np.column_stack([np.ones(len(records.parents)), basis(records.parents)])
    y, weights = link(records.numbers), {}
    saturated = np.abs(y) >= SATURATED[link.name]
    for pattern, own in records.by_pattern(rows).items():
        if len(own := own[~saturated[own].any(axis=1)]) >= x.shape[1] + SPARE:
            weights[pattern] = np.linalg.lstsq(x[own], np.nan_to_num(y[own]))[0]
    if {rows.patterns[group] for group in rows.owner} <= weights.keys():
        yield LinearByRow(link, basis, weights)
