"""Do the data lie outside the simulations of a reference table?

If the model is right, the data are one more row of its table. So any measure of a row can be held
against the same measure of the others. There are three:

- each summary itself;
- what is left of each summary, its logarithm and its square, after a regression on all the others,
  which shows a relation that the data break, however many useless summaries there are;
- the distance to the nearest rows, as it is and over those rows' own, which shows a hole of any
  shape.

Among many summaries and few rows, one is often the largest by chance. So a measure must exceed the
rows' by as much as an exponential tail would allow.
"""

from dataclasses import dataclass

import numpy as np

from abcg.abc.reference.scales import SmoothScale
from abcg.abc.reference.stepwise import standardise
from abcg.abc.reference.table import ReferenceTable
from abcg.graph.values import Array
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class OutsideLimits:
    """When the data are outside a table."""

    chance: float = 1e-3  # of a false alarm, for each of the three measures
    tail_rows: int = 20  # the most extreme, whose tail is extended
    rounding: float = 1e-5  # a relative difference that a file's six digits may explain
    random_rows: int = 4000  # on which the summaries are examined jointly
    near_rows: int = 1000  # nearest the data, which are added to those
    neighbours: int = 5  # whose mean distance is taken
    resolution: float = 0.01  # sds, added to a distance, since rows may be equal
    related: float = 0.1  # the share of a summary's variance that others explain, if it is related
    blamed: float = 0.25  # a summary is named if its gap is at least this share of the largest


LIMITS = OutsideLimits()
REMEDY = "Check that the data's summaries are computed as the table's, or widen the priors or model"


def problems(table: ReferenceTable, rows: Array, nearest: Array, subject: str) -> list[str]:
    """Warnings about the data, against some ``rows`` of a table, which the ``subject`` describes.

    ``rows`` are in a random order, and ``nearest`` are the same in order of nearness to the data.
    """
    random = rows[: LIMITS.random_rows]
    sample = np.concatenate([random, np.setdiff1d(nearest[: LIMITS.near_rows], random)])
    outside = []
    inside = {}
    for name, observed in table.observed.items():
        values = table.column(name)
        if _is_outside(values[rows], observed, len(table.observed)):
            span = f"{values[rows].min():.4g} to {values[rows].max():.4g}"
            outside.append(f"'{name}' is {observed:.4g}, against {span}")
        elif np.ptp(values[sample]) > 0:
            inside[name] = _terms(np.append(values[sample], observed))

    found = []
    if outside:
        found.append(
            f"the data lie outside {subject}: {first_few(outside)}. The result is then a guess. "
            f"{REMEDY}"
        )
    if inside:
        terms = np.stack(list(inside.values()), axis=1)
        names = [f"'{name}'" for name in inside]
        if at_fault := [names[j] for j in _jointly_outside(terms)]:
            found.append(
                f"the data lie outside {subject}, though within the range of each summary: no row "
                f"comes near them in {first_few(at_fault, 6)}. The result is then a guess. {REMEDY}"
            )
    return found


def _is_outside(values: Array, observed: float, summaries: int) -> bool:
    edge = np.clip(observed, values.min(), values.max())
    rounding = LIMITS.rounding * min(abs(edge), np.ptp(values) or np.inf)
    if abs(observed - edge) <= rounding:
        return False
    scale = SmoothScale.short_tailed(values)
    with np.errstate(over="ignore"):
        outwards = np.sign(observed - edge) * scale.forward(np.append(values, observed))
    return bool(_excess(outwards[:, None], 2 * summaries)[0] > 0)


def _terms(values: Array) -> Array:
    """One summary on a scale with short tails, the square of that, and on its other scale."""
    short_tailed = SmoothScale.short_tailed(values)
    other = SmoothScale.linear if short_tailed.compressed else SmoothScale.logarithmic
    first = short_tailed.forward(values)
    return standardise(np.column_stack([first, np.square(first), other(values).forward(values)]))


def _jointly_outside(terms: Array) -> Array:
    """The summaries at fault, worst first. ``terms`` are (rows, summaries, 3), the data last."""
    rows, summaries, _ = terms.shape
    residuals = _residuals(terms)
    # The logarithm allows for residuals whose tails are long.
    sizes = np.log(np.abs(residuals) + LIMITS.rounding).reshape(rows, -1)
    excess = _excess(sizes, sizes.shape[1]).reshape(summaries, -1).max(axis=1)
    if excess.max() > 0:
        return np.argsort(-excess)[: np.count_nonzero(excess > 0)]

    # Summaries that have nothing to do with the others would only blur a distance.
    by_chance = 2 * terms[0].size / rows
    is_related = residuals.var(axis=0).min(axis=1) < 1 - LIMITS.related - by_chance
    kept = np.flatnonzero(is_related | ~is_related.any())
    return kept[_far_from_the_neighbours(terms[:, kept, 0])]


def _residuals(terms: Array) -> Array:
    """The (rows, summaries, terms), less what the terms of the other summaries predict.

    The data are among the rows that are fitted, so that they are treated as any other row is.
    """
    rows, summaries, each = terms.shape
    flat = terms.reshape(rows, -1)
    precision = np.linalg.inv(flat.T @ flat / rows + LIMITS.rounding**2 * np.eye(flat.shape[1]))
    diagonal = np.arange(summaries)
    blocks = precision.reshape(summaries, each, summaries, each)[diagonal, :, diagonal]
    return np.einsum("sij,rsj->rsi", np.linalg.inv(blocks), (flat @ precision).reshape(terms.shape))


def _far_from_the_neighbours(columns: Array) -> Array:
    """If the last of the (rows, columns) is isolated, the columns in which it is, worst first."""
    from sklearn.neighbors import NearestNeighbors  # it is slow to import

    distances, neighbours = (
        NearestNeighbors(n_neighbors=LIMITS.neighbours).fit(columns).kneighbors()
    )
    isolation = np.log(distances.mean(axis=1) + LIMITS.resolution)
    # Rows are sparse in the tails, so a hole where they are dense shows only in the ratio.
    measures = np.column_stack([isolation, isolation - isolation[neighbours].mean(axis=1)])
    if _excess(measures, 2).max() <= 0:
        return np.empty(0, dtype=int)
    gaps = np.abs(columns[neighbours[-1]] - columns[-1]).mean(axis=0)
    return np.argsort(-gaps)[: np.count_nonzero(gaps >= LIMITS.blamed * gaps.max())]


def _excess(measures: Array, tests: int) -> Array:
    """How far the last of the (rows + 1, measures) exceeds what chance allows in so many tests."""
    tail = np.sort(measures[:-1], axis=0)[-LIMITS.tail_rows - 1 :]
    scale = (tail[1:] - tail[0]).mean(axis=0)
    # This is the predictive quantile, which allows for the error of the tail's scale.
    odds = LIMITS.tail_rows * tests / (len(measures) * LIMITS.chance)
    reach = LIMITS.tail_rows * (odds ** (1 / LIMITS.tail_rows) - 1)
    return measures[-1] - np.maximum(tail[-1], tail[0] + reach * scale) - 1e-9
