"""How far a learned likelihood may have moved a prediction that is made given a table's data.

As for a fit, the likelihood is held against its *replicates*, which were fitted to halves of its
simulations. It enters a prediction in two ways, and each has its measure:

- It draws the missing values. Each replicate draws them too, from the same random numbers, and the
  means are compared in the sds of the prediction.
- It gives a new group its parameters. A change δ in the log likelihood of that group's rows would
  move their mean by Cov(θ, δ), as in ``likelihood/error.py``.
"""

import numpy as np

from abcg.graph import structure
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood import drawing
from abcg.likelihood.error import SDS, squared_shift
from abcg.likelihood.parents import Parents
from abcg.likelihood.protocol import Fitted
from abcg.likelihood.trained import Trained
from abcg.tracing.rows import thinned

DRAWS = 400  # at which the replicates are compared, for a noise of at most 0.07 sds in each


def of_missing_values(
    rng: np.random.Generator, trained: Trained, filled: Simulator, values: Values, given: Array
) -> float:
    """Estimate the error of the predicted means in the worst group, in the prediction's sds.

    ``given`` (groups, *shape) is NaN where a value is to be drawn, and ``filled`` is the model with
    no such gaps. A group's error is the root mean square over its missing values.
    """
    count, values = thinned(rng, values, DRAWS)
    seed = rng.integers(2**63)

    def drawn_by(likelihood: Fitted) -> Array:
        data = drawing.data_sets(np.random.default_rng(seed), likelihood, filled, values, given)
        return np.ma.masked_invalid(data.reshape(len(data), len(given), -1))

    if not trained.replicates:
        return 0.0
    whole = drawn_by(trained.likelihood)
    variance = np.ma.masked_where(np.isfinite(given).reshape(len(given), -1), whole.var(axis=0))
    squares = []
    for replicate in trained.replicates:
        # One wild draw of a replicate says little of the prediction, and would decide its mean.
        change = drawn_by(replicate).clip(whole.min(axis=0), whole.max(axis=0)) - whole
        squares.append((change.mean(axis=0) ** 2 - change.var(axis=0) / count) / variance)
    by_group = np.ma.mean(np.ma.stack(squares), axis=(0, 2))
    return _reported(trained, np.ma.filled(by_group, 0).max())


def of_new_groups(
    rng: np.random.Generator, trained: Trained, simulator: Simulator, values: Values, used: Array
) -> float:
    """Estimate the error of the new groups' parameters, in their posterior sds.

    ``used`` marks the likelihood's groups whose data gave them those. The result is the worst of a
    parameter's components in any group, and infinite if they lie where nothing was simulated.
    """
    node = simulator.nodes[trained.likelihood.node]
    _, values = thinned(rng, values, DRAWS)
    for groups, parents in Parents(simulator, node, values).by_groups():
        if used[groups].any() and not trained.likelihood.covers(parents[:, used[groups]]):
            return np.inf
    changes = trained.changes(simulator, values)
    view = simulator.by_row
    worst = 0.0
    for name in structure.sources(simulator.nodes, node.parents):
        parent = simulator.nodes[name]
        if changes and parent.kind == "parameter" and parent.plate:
            enclosing = view.enclosing(view.nodes[node.name].plate, parent.plate)
            for group in np.unique(enclosing[used]):
                of_group = [change[:, used & (enclosing == group)] for change in changes]
                worst = max(worst, _largest_squared_shift(values[name][:, group], of_group))
    return _reported(trained, worst)


def _largest_squared_shift(draws: Array, changes: list[Array]) -> float:
    """Return the mean over the replicates, for the component of a parameter where it is largest."""
    columns = draws.reshape(len(draws), -1).astype(float)
    sd = columns.std(axis=0)
    theta = (columns - columns.mean(axis=0)) / np.where(sd > 0, sd, 1)
    return float(np.mean([squared_shift(theta, change) for change in changes], axis=0).max())


def _reported(trained: Trained, squared_error: float) -> float:
    """Turn the replicates' mean squared change into an error that is seldom exceeded."""
    return float(SDS * np.sqrt(trained.inflation * squared_error)) if squared_error > 0 else 0.0
