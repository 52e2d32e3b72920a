"""The rows of a model's data, in which a search looks for the coefficients of a regression.

``mcmc/regression/`` says what they are, and what is gained by knowing them.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from abcg.graph.values import Array, Values
from abcg.likelihood.exact.table import Shortcut
from abcg.likelihood.protocol import BoundLikelihood
from abcg.mcmc.regression.coefficients import RowDensities
from abcg.tracing.priors.target import Likelihoods


def row_densities(likelihoods: Likelihoods) -> RowDensities:
    """The log densities of all the rows of the data, under likelihoods that are bound to them."""
    bound: list[Any] = [likelihood for likelihood, _ in likelihoods.values()]
    return partial(_side_by_side, bound)


def _side_by_side(likelihoods: Sequence[BoundLikelihood], values: Values) -> Array:
    # The rows only shape proposals, so they may come from a quick layout that is still on trial.
    tables = [bound.table if isinstance(bound, Shortcut) else bound for bound in likelihoods]
    rows = [table.by_row(values) for table in tables]
    return np.hstack([part.reshape(len(part), -1) for part in rows])
