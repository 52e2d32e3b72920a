"""The hidden states of a prediction, and its derived values by row, as rows to be drawn."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from abcg.analysis.prediction import Prediction
from abcg.graph.node import Node
from abcg.graph.values import Array
from abcg.plots.bands import OBSERVED, PredictedRows

# A quantity is a response's mean if their mean differences have squares of at most so many times
# their sampling variances.
MEAN_SQUARE_OF_A_MEAN = 3.0


def hidden_rows(
    prediction: Prediction, node: Node, described: pd.DataFrame
) -> Iterator[PredictedRows]:
    """Yield each component of the states behind a node's data, and then of its derived values.

    ``described`` has a row for each of the node's, group by group, with the padding. A derived
    value that no draw changes is a covariate, and is passed over.
    """
    process = node.process
    assert process is not None and node.rows is not None and node.value is not None
    inside = node.rows >= 0
    simulated = prediction.replicates.get(node.name, prediction.simulated[node.name])
    # With the responses first: (responses, draws, rows) and (responses, rows).
    simulated = np.moveaxis(simulated.reshape(*simulated.shape[:2], -1, inside.shape[1]), 2, 0)
    simulated = simulated[:, :, inside]
    observed = np.moveaxis(node.value.reshape(len(inside), -1, inside.shape[1]), 1, 0)[:, inside]
    rows = described[inside.ravel()].reset_index(drop=True)

    responses = node.responses if node.has_response_axis else (node.name,)
    states = [state.name for state in process.states]
    for name in (*states, *(formula.name for formula in process.formulas)):
        value = prediction.hidden[name][:, node.rows[inside]]
        if value.dtype.kind not in "biuf" or (name not in states and (value == value[0]).all()):
            continue
        for index in np.ndindex(value.shape[2:]):
            draws = value[(..., *index)].astype(float)
            means = np.flatnonzero([_is_mean(draws, response) for response in simulated])
            yield PredictedRows(
                name=f"{name}{list(index)}" if index else name,
                plate=node.plate,
                rows=rows.assign(**{OBSERVED: observed[means[0]] if len(means) else np.nan}),
                simulated=draws,
                time=process.clock.time if process.clock else None,
                is_given=np.asarray(np.isfinite(observed).any(axis=0)) & prediction.given_data,
                node=name,
                mean_of=responses[means[0]] if len(means) else "",
            )


def _is_mean(quantity: Array, response: Array) -> bool:
    """Whether a quantity is the mean of a response, so that the data belong in its picture.

    Both are (draws, rows). Rows in which the response is given, and not drawn, cannot tell.
    """
    is_sound = np.isfinite(quantity).all(axis=1) & np.isfinite(response).all(axis=1)
    is_drawn = (response[is_sound] != response[is_sound][:1]).any(axis=0)
    if not is_drawn.any():
        return False
    differences = (response - quantity)[is_sound][:, is_drawn]
    squares = len(differences) * np.square(differences.mean(axis=0))
    return bool(squares.sum() <= MEAN_SQUARE_OF_A_MEAN * differences.var(axis=0).sum())
