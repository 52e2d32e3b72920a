"""The order in which a group's rows are best predicted.

Any order gives the same likelihood, but a memory of the last few rows finds a series' dependence
only in the order of its times. A table need not come in that order.
"""

import numpy as np
from scipy import stats

from abcg.graph.node import Array
from abcg.likelihood.examples import evenly
from abcg.likelihood.learned.training import TrainingSet

MOST_ROWS = 20_000
CLEARLY = 4.0  # standard errors, for the best of many covariates


def promising_order(training: TrainingSet) -> str | None:
    """A covariate along which neighbours are clearly more alike than in the present order."""
    table = training.table
    orders = {
        n: table.sorted_by(n)
        for n, c in table.covariates.items()
        if c.shape[1:] == (table.data.shape[1], 1)
    }
    present = table.sorted_by(None)
    orders = {name: order for name, order in orders.items() if (order != present).any()}
    if not orders or not training.worked.any():
        return None
    share = MOST_ROWS / sum(data[..., 0].size for _, data in training.by_length)
    pieces = [
        (own[kept], data[kept])
        for own, data in training.by_length
        for kept in [evenly(len(own)) < share]
    ]
    residuals = _residuals(training, pieces)

    def dependence(order: Array) -> float:
        """The largest correlation of neighbours, in standard errors."""
        products = []
        for (own, _), rest in zip(pieces, residuals, strict=True):
            rest = np.take_along_axis(rest, order[training.groups[own], : rest.shape[1], None], 1)
            products.append((rest[:, 1:] * rest[:, :-1]).reshape(-1, rest.shape[-1]))
        each = np.concatenate(products)
        return float((np.abs(each.sum(axis=0)) / (np.linalg.norm(each, axis=0) + 1e-300)).max())

    found = {name: dependence(order) for name, order in orders.items()}
    best = max(found, key=found.__getitem__)
    return best if found[best] > dependence(present) + CLEARLY else None


def _residuals(training: TrainingSet, pieces: list[tuple[Array, Array]]) -> list[Array]:
    """What a line leaves of each response's ranks, and of the size of that: (n, rows, columns)."""
    x, y, covariates = [], [], training.rows.covariates
    for own, data in pieces:
        rows = training.context.features[training.groups[own], : data.shape[1], :covariates]
        parents = training.parents[own].clip(-4, 4).repeat(data.shape[1], axis=0)
        x.append(
            np.hstack([np.ones((len(parents), 1)), parents, rows.reshape(len(parents), covariates)])
        )
        y.append(data.reshape(len(parents), data.shape[-1]))
    design, rest, found = np.concatenate(x), np.concatenate(y), []
    absent = np.isnan(rest)
    for _ in range(2):
        ranks = stats.rankdata(np.where(absent, np.nan, rest), axis=0, nan_policy="omit")
        ranks = np.nan_to_num(ranks - (~absent).sum(axis=0) / 2)
        found.append(np.where(absent, 0, ranks - design @ np.linalg.lstsq(design, ranks)[0]))
        rest = np.abs(found[-1])
    parts = np.split(np.hstack(found), np.cumsum([len(own) for own in y])[:-1])
    return [
        part.reshape(*data.shape[:2], part.shape[1])
        for part, (_, data) in zip(parts, pieces, strict=True)
    ]
