"""Do the data lie outside the simulations of a reference table?

If the model is right, the data are one more row of its table. So any measure of a row can be held
against the same measure of the others. There are three:

- each summary itself;
- what is left of each summary, and of its square, after a regression on all the others, which shows
  a relation that the data break, however many useless summaries there are;
- the distance to the nearest rows, which shows a hole of any shape.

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
    measured_rows: int = 1000  # of the random ones, whose own neighbours are found
    neighbour: int = 3  # the one whose distance is taken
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
        scale = SmoothScale.short_tailed(values[sample])
        if _is_outside(values[rows], observed, scale, len(table.observed)):
            span = f"{values[rows].min():.4g} to {values[rows].max():.4g}"
            outside.append(f"'{name}' is {observed:.4g}, against {span}")
        elif np.ptp(values[sample]) > 0:
            inside[name] = scale.forward(np.append(values[sample], observed))

    found = []
    if outside:
        found.append(
            f"the data lie outside {subject}: {first_few(outside)}. The result is then a guess. "
            f"{REMEDY}"
        )
    if inside:
        columns = standardise(np.column_stack(list(inside.values())))
        names = [f"'{name}'" for name in inside]
        if at_fault := [names[j] for j in _jointly_outside(columns, len(random))]:
            found.append(
                f"the data lie outside {subject}, though within the range of each summary: no row "
                f"comes near them in {first_few(at_fault, 6)}. The result is then a guess. {REMEDY}"
            )
    return found


def _is_outside(values: Array, observed: float, scale: SmoothScale, summaries: int) -> bool:
    edge = np.clip(observed, values.min(), values.max())
    rounding = LIMITS.rounding * min(abs(edge), np.ptp(values) or np.inf)
    if abs(observed - edge) <= rounding:
        return False
    with np.errstate(over="ignore"):
        outwards = np.sign(observed - edge) * scale.forward(np.append(values, observed))
    return bool(_excess(outwards[:, None], 2 * summaries)[0] > 0)


def _jointly_outside(columns: Array, random_rows: int) -> Array:
    """The summaries at fault, the worst first, given (rows + 1, summaries) with the data last."""
    residuals = _residuals(columns)
    # The logarithm allows for residuals whose tails are long.
    sizes = np.log(np.abs(residuals) + LIMITS.rounding).reshape(len(columns), -1)
    excess = _excess(sizes, sizes.shape[1]).reshape(-1, 2).max(axis=1)
    if excess.max() > 0:
        return np.argsort(-excess)[: np.count_nonzero(excess > 0)]

    # Summaries that have nothing to do with the others would only blur a distance.
    by_chance = 4 * columns.shape[1] / len(columns)
    is_related = residuals.var(axis=0).min(axis=1) < 1 - LIMITS.related - by_chance
    kept = np.flatnonzero(is_related | ~is_related.any())
    gaps = _gaps_to_the_neighbours(columns[:, kept], min(random_rows, LIMITS.measured_rows))
    distances = np.log(np.linalg.norm(gaps, axis=1, keepdims=True) + LIMITS.rounding)
    if _excess(distances, 1)[0] <= 0:
        return kept[:0]
    at_the_data = np.abs(gaps[-1])
    blamed = np.count_nonzero(at_the_data >= LIMITS.blamed * at_the_data.max())
    return kept[np.argsort(-at_the_data)[:blamed]]


def _residuals(columns: Array) -> Array:
    """Each summary and its square, less what the others predict: (rows, summaries, 2).

    The data are among the rows that are fitted, so that they are treated as any other row is.
    """
    rows, summaries = columns.shape
    terms = standardise(np.stack([columns, np.square(columns)], axis=-1).reshape(rows, -1))
    ridge = LIMITS.rounding**2 * np.eye(2 * summaries)
    precision = np.linalg.inv(terms.T @ terms / rows + ridge)
    each = np.arange(summaries)
    blocks = precision.reshape(summaries, 2, summaries, 2)[each, :, each]
    weighted = (terms @ precision).reshape(rows, summaries, 2)
    return np.einsum("sij,rsj->rsi", np.linalg.inv(blocks), weighted)


def _gaps_to_the_neighbours(columns: Array, count: int) -> Array:
    """The gaps from the first so many rows, and then from the data, to their near neighbours."""
    rows = columns[:-1]
    measured = np.vstack([rows[:count], columns[-1]])
    squares = np.square(rows).sum(axis=1) - 2 * measured @ rows.T  # less a constant for each
    squares[np.arange(count), np.arange(count)] = np.inf
    neighbours = np.argpartition(squares, LIMITS.neighbour - 1)[:, LIMITS.neighbour - 1]
    return measured - rows[neighbours]


def _excess(measures: Array, tests: int) -> Array:
    """How far the last of the (rows + 1, measures) exceeds what chance allows in so many tests."""
    tail = np.sort(measures[:-1], axis=0)[-LIMITS.tail_rows - 1 :]
    scale = (tail[1:] - tail[0]).mean(axis=0)
    # This is the predictive quantile, which allows for the error of the tail's scale.
    odds = LIMITS.tail_rows * tests / (len(measures) * LIMITS.chance)
    reach = LIMITS.tail_rows * (odds ** (1 / LIMITS.tail_rows) - 1)
    return measures[-1] - np.maximum(tail[-1], tail[0] + reach * scale) - 1e-9
