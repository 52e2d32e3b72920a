"""Whether a simulation works, treated as one more response.

The observed data did not fail. So where simulations often do, the likelihood is their density among
those that work, times the chance of working, and that chance is fitted like any response.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.features import Context
from abcg.likelihood.table import RowTable

LARGEST = 1e100  # a simulation with a value beyond this has failed


@dataclass(frozen=True)
class SuccessFeatures:
    """What a simulation's success is predicted from: the covariates of its group's first row."""

    covariates: int  # how many of a row's features are covariates
    response = -1  # it has no place in a row

    def examples(self, parents: Array, context: Context, groups: Array, worked: Array) -> Examples:
        """Return an example for each simulation, given its group and whether it ``worked``."""
        covariates = context.features[groups, 0, : self.covariates]
        no_numbers = covariates[:, :0]
        owner = np.arange(len(groups))
        return Examples(parents, owner, covariates, no_numbers, worked.astype(float))

    def observed(self, table: RowTable, context: Context) -> tuple[Examples, Array]:
        """Return a success for each group of a table, and the row that it is counted in."""
        groups = np.arange(table.groups)
        first_row = np.isfinite(table.data).any(axis=2).argmax(axis=1)
        return self.examples(np.empty(0), context, groups, np.ones(table.groups)), first_row
