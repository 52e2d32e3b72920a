"""A random forest as a kernel: a row weighs by how often it shares a leaf with the data.

After Meinshausen (2006) and Raynal et al. (2019). Their forests are of one parameter each, which
loses the dependence between parameters. This one splits on all targets at once, so that one set of
weights serves whole rows. A row is held out by using only the trees that were grown without it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from abcg.graph.values import Array


@dataclass(frozen=True)
class ForestRules:
    """The size of a forest."""

    most_rows: int = 8000  # it is grown in the widest window that has no more
    trees: int = 100
    sample_share: float = 0.5  # of the rows, drawn with replacement for each tree
    leaf_rows: int = 5  # of a tree's own sample, at least
    column_share: float = 1 / 3  # of the columns, tried at each split
    fewest_columns: int = 5  # tried at each split, if there are so many
    scored_rows: int = 1000  # that are held out to score it


FOREST = ForestRules()


class ForestKernel:
    """A forest of (rows, targets) on (rows + 1, columns), whose last row is the data."""

    def __init__(self, rng: np.random.Generator, columns: Array, targets: Array) -> None:
        from sklearn.ensemble import ExtraTreesRegressor  # it is slow to import

        width = columns.shape[1]
        forest = ExtraTreesRegressor(
            FOREST.trees,
            min_samples_leaf=FOREST.leaf_rows,
            max_features=min(width, max(FOREST.fewest_columns, int(FOREST.column_share * width))),
            bootstrap=True,
            max_samples=int(FOREST.sample_share * len(targets)),
            random_state=int(rng.integers(2**32)),
        )
        forest.fit(columns[:-1], targets[:, 0] if targets.shape[1] == 1 else targets)
        leaves = forest.apply(columns)
        # (rows + 1, trees), numbered through the whole forest
        self._leaves = leaves + (leaves.max() + 1) * np.arange(FOREST.trees)
        self._unseen = np.ones(leaves.shape, dtype=bool)
        for tree, sample in enumerate(forest.estimators_samples_):
            self._unseen[sample, tree] = False
        self._sizes = np.bincount(self._leaves[:-1].ravel(), minlength=self._leaves.max() + 1)
        self._members = self._by_leaf(self._leaves[:-1], np.ones(leaves[:-1].shape)).T.tocsr()

    def weights(self, held_out: Array) -> sparse.csr_array:
        """For each of some positions, the other rows' weights, which sum to one: (some, rows)."""
        leaves = self._leaves[held_out]
        weights = (
            self._by_leaf(leaves, self._unseen[held_out] / self._sizes[leaves]) @ self._members
        )
        weights.data[weights.indices == np.repeat(held_out, np.diff(weights.indptr))] = 0
        weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
        return weights

    def weights_at_the_data(self) -> Array:
        """The weight of each row in the posterior."""
        return self.weights(np.array([-1])).toarray()[0]

    def _by_leaf(self, leaves: Array, values: Array) -> sparse.csr_array:
        """Spread (rows, trees) of values out to (rows, all leaves)."""
        starts = np.arange(0, leaves.size + 1, FOREST.trees)
        shape = (len(leaves), len(self._sizes))
        return sparse.csr_array((values.ravel(), leaves.ravel(), starts), shape=shape)


def effective_rows(weights: Array) -> float:
    """The number of equal weights that would give a mean as precise, after Kish (1965)."""
    return float(weights.sum() ** 2 / np.square(weights).sum())
