"""Windows: ever smaller sets of a table's rows around the data, each half of the one before.

Rows that are picked by their summaries alone still have their parameters from p(θ | s). So the
distance is free to be learned, as by Fearnhead and Prangle (2012). Each window regresses what is to
be inferred on the summaries, and keeps the rows whose fitted values are nearest those of the data.
It also hands those values on, as *indices*: the next window can then use what a hundred summaries
say at the cost of one term, and bend it with squares and products.

The rows are dealt into folds, and all that is said of a row comes from the regressions of the other
folds. Every row is thus a held-out row. Arrays with a row for each of a window's have one more at
the end, for the data.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abcg.abc.reference.scales import SCALE_RULES, SmoothScale, typical_size
from abcg.abc.reference.stepwise import StepwiseFit, TermPool, standardise
from abcg.abc.reference.table import ReferenceTable
from abcg.graph.values import Array


@dataclass(frozen=True)
class WindowRules:
    """How windows are made."""

    folds: int = 5
    most_rows: int = 50_000  # of the widest window; a larger table is first cut down to so many
    fewest_rows: int = 60  # of the narrowest
    straight: float = 0.99  # a logarithm so correlated with its summary is no new term
    most_factors: int = 6  # so many indices, and so many summaries, are multiplied in pairs
    sharpest: float = 10  # the most that a direction weighs in a distance, against a middling one
    plain_share: float = 0.2  # the weight of the leading summaries' plain distance


WINDOWS = WindowRules()


class Lesson(NamedTuple):
    """What one fold's regressions in a window hand on to the next window."""

    indices: Array  # (rows + 1, indices), the most telling first
    leading: list[int]  # the columns of the summaries that were found to matter


def scaled_summaries(table: ReferenceTable) -> Array:
    """The summaries less the data's, each in units of its typical gap, as (rows, columns).

    A summary has a second column on a logarithmic scale, if that is not much like the first.
    """
    columns = []
    for name, observed in table.observed.items():
        values = table.column(name)
        sample = values[: WINDOWS.most_rows]
        # A line is not to be trusted beyond the table, so data out there count as at its edge.
        target = np.clip(observed, values.min(), values.max())
        plain = _gaps(values, target)
        columns.append(plain)
        logarithm = SmoothScale.logarithmic(sample)
        has_long_tail = np.abs(plain).max() == SCALE_RULES.long_tail
        if logarithm.centre == 0 or has_long_tail:
            logged = _gaps(logarithm.forward(values), logarithm.forward(target))
            both = standardise(np.column_stack([plain[: len(sample)], logged[: len(sample)]]))
            if 0 < both.prod(axis=1).mean() < WINDOWS.straight:
                columns.append(logged)
    return np.stack(columns).T


def _gaps(values: Array, target: Array) -> Array:
    """Single precision serves, since it is at its best near the data."""
    gaps = values - target
    unit = typical_size(gaps[: WINDOWS.most_rows])
    limit = SCALE_RULES.long_tail * unit
    return (np.clip(gaps, -limit, limit) / unit).astype(np.float32)


@dataclass(frozen=True, eq=False)
class RowWindow:
    """Some ``rows`` of the ``scaled`` summaries, with each fold's lesson from the window before."""

    scaled: Array
    rows: Array
    lessons: Sequence[Lesson]

    @classmethod
    def first(cls, scaled: Array, rows: Array) -> "RowWindow":
        """A window of which nothing is known yet."""
        nothing = Lesson(np.empty((len(rows) + 1, 0)), [])
        return cls(scaled, rows, [nothing for _ in range(WINDOWS.folds)])

    @cached_property
    def summaries(self) -> Array:
        """The standardised summaries, as (rows + 1, columns)."""
        return standardise(np.vstack([self.scaled[self.rows], np.zeros(self.scaled.shape[1])]))

    @property
    def can_be_halved(self) -> bool:
        """Whether there is a narrower window."""
        return len(self.rows) >= 2 * WINDOWS.fewest_rows

    def pools(self) -> Iterator[tuple[Array, TermPool]]:
        """For each fold, the positions of its rows, and the terms to be fitted without them."""
        folds = self.rows % WINDOWS.folds
        shared = [self.summaries, np.square(self.summaries)]
        for fold, lesson in enumerate(self.lessons):
            terms = np.hstack([*shared, *self._further_terms(lesson)])
            yield np.flatnonzero(folds == fold), TermPool(terms, np.flatnonzero(folds != fold))

    def leading(self, fold: int, chosen: Sequence[int]) -> list[int]:
        """A fold's leading summaries, with any that are among the terms now ``chosen``."""
        width = self.scaled.shape[1]
        found = [term % width for term in chosen if term < 2 * width]
        return list(dict.fromkeys([*self.lessons[fold].leading, *found]))[: WINDOWS.most_factors]

    def distances(self, coordinates: Array, leading: Sequence[int]) -> Array:
        """Each row's squared distance from the data, given (rows + 1, learned coordinates).

        The plain distance has a share, since a regression is only good where the rows are alike.
        """
        summaries = self.summaries[:, leading] if leading else self.summaries
        return _relative(coordinates) + WINDOWS.plain_share * _relative(summaries)

    def nearest(self, count: int, distances: Array, lessons: Sequence[Lesson]) -> "RowWindow":
        """The window of so many nearest rows, in order of distance.

        Each fold keeps half its share at least. Rows with equal summaries differ in distance by
        their fold alone, so one fold could fill the window and leave none to learn from.
        """
        order = np.argsort(distances, kind="stable")
        folds = self.rows[order] % WINDOWS.folds
        is_spare = np.ones(len(order), dtype=bool)
        for fold in range(WINDOWS.folds):
            is_spare[np.flatnonzero(folds == fold)[: count // (2 * WINDOWS.folds)]] = False
        kept = order[np.sort(np.argsort(is_spare, kind="stable")[:count])]
        with_data = np.append(kept, -1)
        lessons = [lesson._replace(indices=lesson.indices[with_data]) for lesson in lessons]
        return RowWindow(self.scaled, self.rows[kept], lessons)

    def _further_terms(self, lesson: Lesson) -> list[Array]:
        """The indices, and the products and cubes of the most telling indices and summaries."""
        if not lesson.indices.size and not lesson.leading:
            return [self._components]
        indices = standardise(lesson.indices)
        are_few = self.scaled.shape[1] <= WINDOWS.most_factors
        summaries = self.summaries if are_few else self.summaries[:, lesson.leading]
        factors = np.hstack([indices[:, : WINDOWS.most_factors], summaries])
        left, right = np.triu_indices(factors.shape[1])
        return [indices, factors[:, left] * factors[:, right], factors * factors * factors]

    @cached_property
    def _components(self) -> Array:
        """Principal components, which show what many summaries share, and what two differ by."""
        _, axes = np.linalg.eigh(self.summaries.T @ self.summaries)
        return self.summaries @ axes


def learned_coordinates(fit: StepwiseFit) -> Array:
    """Coordinates in which each direction counts by how much it says, as (rows, directions).

    A direction with the canonical correlation ρ weighs ρ² / (1 − ρ²), as in the divergence between
    two normal posteriors. That is capped, or one sharp parameter would take all the attention.
    """
    combinations, variances = fit.canonical()
    return fit.fitted @ combinations / np.sqrt(1 + variances / WINDOWS.sharpest)


def widest_window(scaled: Array, targets_of: Callable[[Array], Array]) -> RowWindow:
    """All the rows, or of a large table the nearest. ``targets_of`` gives what some rows teach."""
    rows = np.arange(len(scaled))
    while len(rows) > WINDOWS.most_rows:
        sample = rows[: WINDOWS.most_rows]
        distances = _distances_by_a_sample(scaled, rows, targets_of(sample))
        count = max(len(rows) // 4, WINDOWS.most_rows)
        rows = np.sort(rows[np.argsort(distances, kind="stable")[:count]])
    return RowWindow.first(scaled, rows)


def in_order_of_nearness(windows: Sequence[Array]) -> Array:
    """The rows of nested windows, which come widest first, so that each window is a beginning."""
    rows = np.concatenate(windows[::-1])
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def positions_in(rows: Array, wanted: Array) -> Array:
    """Where each of the ``wanted`` rows is among the ``rows``."""
    order = np.argsort(rows)
    return order[np.searchsorted(rows, wanted, sorter=order)]


def _distances_by_a_sample(scaled: Array, rows: Array, targets: Array) -> Array:
    """The distances of very many rows, by a regression on the first, which have ``targets``."""

    def terms_of(some: Array) -> Array:
        return np.hstack([scaled[some], np.square(scaled[some])], dtype=float)

    sample = np.arange(len(targets))
    pool = TermPool(terms_of(rows[sample]), sample)
    fit = pool.fit(targets)
    coordinates = learned_coordinates(fit)
    centred = pool.terms[:, fit.chosen] - pool.terms[:, fit.chosen].mean(axis=0)
    slopes = np.linalg.lstsq(centred, coordinates)[0]
    width = scaled.shape[1]
    leading = [term % width for term in fit.chosen[: WINDOWS.most_factors]] or list(range(width))
    learned = []
    plain = []
    for block in np.array_split(rows, 1 + len(rows) // WINDOWS.most_rows):
        terms = terms_of(block)  # those of the data are all zero
        learned.append(np.square(terms[:, fit.chosen] @ slopes).sum(axis=1))
        plain.append(np.square(terms[:, leading]).sum(axis=1))
    by_regression = _over_the_mean(np.concatenate(learned))
    return by_regression + WINDOWS.plain_share * _over_the_mean(np.concatenate(plain))


def _relative(coordinates: Array) -> Array:
    """The squared distances of the rows from the last, which is the data, over their mean."""
    return _over_the_mean(np.square(coordinates[:-1] - coordinates[-1]).sum(axis=1))


def _over_the_mean(distances: Array) -> Array:
    return distances / (distances.mean() or 1)
