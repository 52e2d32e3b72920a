"""Learn a block's summary from pilot simulations, after Fearnhead and Prangle (2012).

The best summary of a parameter is its posterior mean. So the block's parameters are regressed on
all that its children offer, near the target, and the fitted values become the summary: one
number for each parameter. A parameter shared by many groups sees their summaries pooled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.steps.scales import Softener, in_logs, logged_columns, parameter_columns
from abcg.graph import structure
from abcg.graph.match import Match
from abcg.graph.node import Array, Values
from abcg.graph.reductions import bounded

RIDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Learned:
    """A compression for :class:`Block`; with no weights, it gives the raw features."""

    soften: tuple[Softener, ...]
    weights: Array | None = None

    def __call__(self, block: Block, summaries: list[Array], state: Values) -> Array:
        parts = zip(block.parts, self.soften, summaries, strict=True)
        pooled = [_pool(block, match, soften(part), state) for (match, _), soften, part in parts]
        features = np.concatenate(pooled, axis=-1)
        # Not a BLAS product, whose last bits can depend on the number of threads.
        return (
            features if self.weights is None else np.einsum("ngf,pf->ngp", features, self.weights)
        )


def learn(samples: Sequence[tuple[Block, Values, CandidateTable]]) -> Learned:
    """Fit to tables of one uncompressed block, taken at several states or in several groups."""
    together = [
        np.concatenate(p, axis=1) for p in zip(*(t.summaries for *_, t in samples), strict=True)
    ]
    raw = Learned(tuple(Softener.fit(part) for part in together))
    theta = np.concatenate([parameter_columns(b, t.candidates) for b, _, t in samples], axis=1)
    theta = in_logs(theta.astype(float), logged_columns(theta))
    gap = np.concatenate([raw(b, t.summaries, s) - raw(b, t.targets, s) for b, s, t in samples], 1)

    usable = (np.abs(gap) < 1e100).all(axis=-1) & np.isfinite(theta).all(axis=-1)
    weights = _regress(theta, gap, usable)
    # Again, on the half nearest each target, where a line fits better.
    far = np.where(usable, np.square(np.einsum("ngf,pf->ngp", gap, weights)).sum(axis=-1), np.inf)
    return replace(raw, weights=_regress(theta, gap, usable & (far <= np.median(far, axis=0))))


def _regress(theta: Array, features: Array, rows: Array) -> Array:
    """Slopes (parameters, features) shared by all groups, in units of the residual sd."""
    if rows.sum() < 3:
        return np.ones((theta.shape[-1], features.shape[-1]))

    def centred(columns: Array) -> Array:
        columns = np.where(rows[..., None], columns, 0)
        return (columns - columns.sum(axis=0) / np.maximum(rows.sum(axis=0), 1)[:, None])[rows]

    x, y = centred(features), centred(theta)
    # A few wild rows would otherwise decide the fit.
    tame = (np.abs(x) <= 5 * np.quantile(np.abs(x), 0.98, axis=0) + 1e-12).all(axis=1)
    x, y = (x[tame], y[tame]) if tame.mean() > 0.5 else (x, y)
    spread = x.std(axis=0)
    spread = np.where(spread > 1e-10 * np.abs(features[rows]).mean(axis=0), spread, np.inf)
    x = x / spread
    gram = np.einsum("nf,ng->fg", x, x) + RIDGE * len(x) * np.eye(x.shape[1])
    slopes = np.linalg.solve(gram, np.einsum("nf,np->fp", x, y))
    residual = (y - np.einsum("nf,fp->np", x, slopes)).std(axis=0)
    # Rounded, so that the solver's last bits do not reach the chain.
    weights = slopes / spread[:, None] / np.where(residual > 0, residual, 1)
    return np.ascontiguousarray(weights.T.astype(np.float32), dtype=float)


def _pool(block: Block, match: Match, summary: Array, state: Values) -> Array:
    """One child's summaries, as features of each of the block's groups."""
    simulator = block.simulator
    own_groups = any(node.plate not in (None, block.plate) for node in block.nodes)
    if match.plate == block.plate or (block.plate is None and own_groups):
        return summary.reshape(len(summary), block.groups, -1)
    owner = simulator.enclosing(match.plate, block.plate)
    sizes = np.bincount(owner)[:, None]

    def mean(columns: Array) -> Array:
        return block.total(columns, match.plate) / sizes

    centre = mean(summary)
    centred = summary - centre[:, owner]
    features = [centre, np.sqrt(mean(centred**2))]
    # A slope shows in how the summaries vary with what else differs between the groups.
    alike = structure.lineage(simulator.plates, block.plate)
    for name in sorted(structure.sources(simulator.nodes, match.node.parents)):
        node = simulator.nodes[name]
        if node.plate not in alike and name not in block.spec.parameters:
            value = state[name][0, simulator.enclosing(match.plate, node.plate)]
            columns = value.reshape(len(value), -1).T
            features += [mean(centred * column[:, None]) for column in columns[:8]]
    for column in match.node.columns.values() if match.node.rows is not None else ():
        if column.dtype.kind != "U":  # its first row stands for the group
            features.append(mean(centred * bounded(column[:, :1])))
    return np.concatenate(features, axis=-1)
