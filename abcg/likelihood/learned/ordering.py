"""The order in which a group's rows are best predicted.

Any order gives the same likelihood, but a memory of the last few rows finds a series' dependence
only in the order of its times. A table need not come in that order. So the simulations' residuals
are sorted by each covariate in turn, to see along which their neighbours are most alike.
"""

import numpy as np
from scipy import stats

from abcg.graph.values import Array
from abcg.likelihood.learned.training import Stack, TrainingSet

MOST_ROWS = 20_000  # of the simulations, that are looked at
STANDARD_ERRORS = 4.0  # by which the best of many covariates must beat the present order
FARTHEST_PARENT = 4  # sds, beyond which a parent would have too much leverage on a line


def promising_order(training: TrainingSet) -> str | None:
    """Name a covariate along which neighbours are clearly more alike than in the present order."""
    table = training.table
    present = table.sorted_by(None)
    one_a_row = (table.data.shape[1], 1)
    names = [name for name, column in table.covariates.items() if column.shape[1:] == one_a_row]
    orders = {name: table.sorted_by(name) for name in names}
    orders = {name: order for name, order in orders.items() if (order != present).any()}
    if not orders or not training.worked.any():
        return None
    stacks = training.thinned(MOST_ROWS)
    residuals = _residuals(training, stacks)

    def dependence(order: Array) -> float:
        """Return the largest correlation of neighbours, in standard errors."""
        by_stack = []
        for stack, unsorted in zip(stacks, residuals, strict=True):
            rows = order[training.groups[stack.indices], : unsorted.shape[1], None]
            ordered = np.take_along_axis(unsorted, rows, axis=1)
            by_stack.append((ordered[:, 1:] * ordered[:, :-1]).reshape(-1, ordered.shape[-1]))
        products = np.concatenate(by_stack)
        standard_errors = np.linalg.norm(products, axis=0) + 1e-300
        return float((np.abs(products.sum(axis=0)) / standard_errors).max())

    found = {name: dependence(order) for name, order in orders.items()}
    best = max(found, key=found.__getitem__)
    return best if found[best] > dependence(present) + STANDARD_ERRORS else None


def _residuals(training: TrainingSet, stacks: list[Stack]) -> list[Array]:
    """Return what a line leaves of each response's ranks, and of the ranks of that residual's size.

    Each stack gets an array (n, rows, 2 × responses). The sizes show a dependence in the noise.
    """
    design = np.concatenate([_design(training, stack) for stack in stacks])
    by_stack = [stack.data.reshape(-1, stack.data.shape[-1]) for stack in stacks]
    y = np.concatenate(by_stack)
    absent = np.isnan(y)

    def unexplained(values: Array) -> Array:
        ranks = stats.rankdata(np.where(absent, np.nan, values), axis=0, nan_policy="omit")
        ranks = np.nan_to_num(ranks - (~absent).sum(axis=0) / 2)
        return np.where(absent, 0, ranks - design @ np.linalg.lstsq(design, ranks)[0])

    of_values = unexplained(y)
    both = np.hstack([of_values, unexplained(np.abs(of_values))])
    parts = np.split(both, np.cumsum([len(rows) for rows in by_stack])[:-1])
    return [
        part.reshape(*stack.data.shape[:2], both.shape[1])
        for part, stack in zip(parts, stacks, strict=True)
    ]


def _design(training: TrainingSet, stack: Stack) -> Array:
    """Return a constant, the parents and the covariates, for each row of each simulation."""
    length = stack.data.shape[1]
    count = training.rows.covariates
    parents = training.parents[stack.indices].clip(-FARTHEST_PARENT, FARTHEST_PARENT)
    parents = parents.repeat(length, axis=0)
    covariates = training.context.features[training.groups[stack.indices], :length, :count]
    return np.hstack([np.ones((len(parents), 1)), parents, covariates.reshape(len(parents), count)])
