"""The posterior predictive of a reference table, which can make no new simulation.

For each of some posterior draws, the row that is nearest to it in its *parameters* stands in for a
simulation at that draw. The rows that are nearest in their summaries would not do: they match the
data whether or not the model is right. In a sparse table the stand-ins lie some way off, so the
predictions are then too wide.
"""

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from abcg.abc.reference.table import ReferenceTable
from abcg.graph.values import Array

PREDICTIONS = 500  # as many as other runs store
MOST_ROWS = 200_000  # that are searched, which bounds the time


def predicted_summaries(
    table: ReferenceTable, parameters: Array, draws: Array
) -> tuple[Array, Array]:
    """The positions of some draws, and the summaries (predictions, summaries) predicted at them.

    ``parameters`` are those of the table's usable rows, and like the ``draws`` have a column each.
    """
    picked = np.unique(np.linspace(0, len(draws) - 1, PREDICTIONS).astype(int))
    searched = parameters[:MOST_ROWS]
    centre = draws.mean(axis=0)
    # Distances are in posterior sds. A parameter that the data fix exactly must be matched exactly.
    unit = np.maximum(draws.std(axis=0), 1e-6 * np.median(np.abs(searched - centre), axis=0))
    unit[unit == 0] = 1
    nearest = pairwise_distances_argmin((draws[picked] - centre) / unit, (searched - centre) / unit)
    rows = table.rows[nearest]
    return picked, np.column_stack([table.columns[name][rows] for name in table.observed])
