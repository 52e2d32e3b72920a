"""Learn a block's summary from pilot simulations, after Fearnhead and Prangle (2012).

The best summary of a parameter is its posterior mean. So the block's parameters are regressed on
all that its children offer, near the target, and the fitted values become the summary: one
number for each parameter. A parameter shared by many groups sees their summaries pooled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.abc.blocks.block import Block, StateTable
from abcg.abc.blocks.columns import parameter_columns
from abcg.abc.steps.regression_kernel import LARGEST
from abcg.abc.steps.scales import SoftLog, logged_columns, with_logs
from abcg.graph import structure
from abcg.graph.match import Match
from abcg.graph.reductions import bounded
from abcg.graph.values import Array, Values


@dataclass(frozen=True)
class SummaryRegression:
    """The regression from which a summary is learned."""

    ridge: float = 1e-6  # for each row, on features of unit size
    fewest_rows: int = 3  # with fewer, the features are just added up
    usual_share: float = 0.98  # the quantile of a feature's size that counts as usual
    outlier_ratio: float = 5  # a row with a feature so many times as large is left out
    most_components: int = 8  # of another parent, whose covariances become features


SUMMARY_REGRESSION = SummaryRegression()


@dataclass(frozen=True, eq=False)
class LearnedSummary:
    """A linear map from a block's features to one number for each of its parameters."""

    soft_logs: tuple[SoftLog, ...]  # one for each declared summary
    weights: Array | None = None  # (parameters, features); with none, it gives the features

    def __call__(self, block: Block, summaries: list[Array], state: Values) -> Array:
        """Compress the declared summaries to (rows, the block's groups, parameters)."""
        parts = zip(block.parts, self.soft_logs, summaries, strict=True)
        pooled = [_pooled(block, match, log(part), state) for (match, _), log, part in parts]
        features = np.concatenate(pooled, axis=-1)
        return features if self.weights is None else _weighted(features, self.weights)


def learn_summary(tables: Sequence[StateTable]) -> LearnedSummary:
    """Learn a summary from tables of one block that has its declared summaries.

    Each group at each state has its own intercept, and all share the slopes.
    """
    by_summary = zip(*(table.summaries for _, _, table in tables), strict=True)
    soft_logs = [SoftLog.of_skewed(np.concatenate(parts, axis=1)) for parts in by_summary]
    features = LearnedSummary(tuple(soft_logs))
    thetas = []
    gaps = []
    for block, state, table in tables:
        thetas.append(parameter_columns(block, table.candidates))
        gaps.append(features(block, table.summaries, state) - features(block, table.targets, state))
    theta = np.concatenate(thetas, axis=1)
    theta = with_logs(theta.astype(float), logged_columns(theta))
    gap = np.concatenate(gaps, axis=1)

    usable = (np.abs(gap) < LARGEST).all(axis=-1) & np.isfinite(theta).all(axis=-1)
    weights = _regress(theta, gap, usable)
    # Again, on the half nearest each target, where a line fits better.
    distance = np.where(usable, np.square(_weighted(gap, weights)).sum(axis=-1), np.inf)
    near = usable & (distance <= np.median(distance, axis=0))
    return replace(features, weights=_regress(theta, gap, near))


def _weighted(features: Array, weights: Array) -> Array:
    # Not a BLAS product, whose last bits can depend on the number of threads.
    return np.einsum("ngf,pf->ngp", features, weights)


def _regress(theta: Array, features: Array, chosen: Array) -> Array:
    """Slopes (parameters, features) in units of the residual sd, from the ``chosen`` rows.

    The arguments are (rows, groups, parameters), (rows, groups, features) and (rows, groups).
    """
    if chosen.sum() < SUMMARY_REGRESSION.fewest_rows:
        return np.ones((theta.shape[-1], features.shape[-1]))
    x = _centred_in_each_group(features, chosen)
    y = _centred_in_each_group(theta, chosen)
    # A few outlying rows would otherwise decide the fit.
    usual = np.quantile(np.abs(x), SUMMARY_REGRESSION.usual_share, axis=0)
    inlying = (np.abs(x) <= SUMMARY_REGRESSION.outlier_ratio * usual + 1e-12).all(axis=1)
    if inlying.mean() > 0.5:
        x = x[inlying]
        y = y[inlying]
    spread = x.std(axis=0)
    varies = spread > 1e-10 * np.abs(features[chosen]).mean(axis=0)  # by more than rounding
    spread = np.where(varies, spread, np.inf)
    x = x / spread
    gram = np.einsum("nf,ng->fg", x, x) + SUMMARY_REGRESSION.ridge * len(x) * np.eye(x.shape[1])
    slopes = np.linalg.solve(gram, np.einsum("nf,np->fp", x, y))
    residual_sd = (y - np.einsum("nf,fp->np", x, slopes)).std(axis=0)
    weights = slopes / spread[:, None] / np.where(residual_sd > 0, residual_sd, 1)
    # Rounded, so that the solver's last bits do not reach the chain.
    return np.ascontiguousarray(weights.T.astype(np.float32), dtype=float)


def _centred_in_each_group(columns: Array, chosen: Array) -> Array:
    """The chosen rows of all groups, as (rows, columns), each less its group's mean."""
    columns = np.where(chosen[..., None], columns, 0)
    means = columns.sum(axis=0) / np.maximum(chosen.sum(axis=0), 1)[:, None]
    return (columns - means)[chosen]


def _pooled(block: Block, match: Match, summary: Array, state: Values) -> Array:
    """One child's summaries, as features of each of the block's groups.

    Where the child has several groups in each of those, they give their mean, their sd, and their
    covariance with whatever else differs between them, in which a slope shows.
    """
    has_inner_parameters = any(node.plate not in (None, block.plate) for node in block.nodes)
    if match.plate == block.plate or (block.plate is None and has_inner_parameters):
        return summary.reshape(len(summary), block.groups, -1)
    owner = block.simulator.enclosing(match.plate, block.plate)
    sizes = np.bincount(owner)[:, None]

    def mean(columns: Array) -> Array:
        return block.total(columns, match.plate) / sizes

    centre = mean(summary)
    centred = summary - centre[:, owner]
    covariances = [mean(centred * column) for column in _varying_inputs(block, match, state)]
    return np.concatenate([centre, np.sqrt(mean(centred**2)), *covariances], axis=-1)


def _varying_inputs(block: Block, match: Match, state: Values) -> list[Array]:
    """The child's other inputs that vary within the block's groups, each as (its groups, 1)."""
    simulator = block.simulator
    outer_plates = structure.lineage(simulator.plates, block.plate)
    inputs = []
    for name in sorted(structure.sources(simulator.nodes, match.node.parents)):
        plate = simulator.nodes[name].plate
        if plate not in outer_plates and name not in block.spec.parameters:
            value = state[name][0, simulator.enclosing(match.plate, plate)]
            components = value.reshape(len(value), -1).T[: SUMMARY_REGRESSION.most_components]
            inputs += [component[:, None] for component in components]
    if match.node.rows is not None:  # a column's first row stands for its group
        for column in match.node.columns.values():
            if column.dtype.kind != "U":
                components = column[:, 0].reshape(len(column), -1).T
                components = components[: SUMMARY_REGRESSION.most_components]
                inputs += [bounded(component[:, None]) for component in components]
    return inputs
