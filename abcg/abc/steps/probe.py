"""Measure how far a step is from its block's conditional, with no exact answer to hand.

One large table gives a good local line, and so a reference: any nearby candidate, slid along
that line to the target, is nearly an exact draw. Small tables are resampled from the large one,
and the step's draws from them are compared with the reference draws from the same candidates.
The error is √(Δmean² + Δsd²), in units of the conditional's sd.
"""

from collections.abc import Sequence

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.abc.steps.learning import learn
from abcg.abc.steps.regression_kernel import CORRECTED, OUT_OF_REACH, correct, neighbours
from abcg.abc.steps.scales import Scales, in_logs, parameter_columns
from abcg.abc.steps.step import TableStep
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Cost

MOST_GROUPS = 24  # so that a probe costs the same, however many groups there are

Sample = tuple[Block, Values, CandidateTable]


def some_groups(rng: np.random.Generator, groups: int, achieved: Array | None = None) -> Array:
    """Groups at random; or, given their achieved distances, a quarter of them the hardest."""
    hardest = [] if achieved is None else np.argsort(-achieved)[: MOST_GROUPS // 4].tolist()
    return np.sort(list(dict.fromkeys([*hardest, *rng.permutation(groups)]))[:MOST_GROUPS])


def sample(
    rng: np.random.Generator, block: Block, states: Sequence[Values], groups: Array, rows: int
) -> tuple[list[Sample], Cost]:
    """A table at each state, in some of the block's groups."""
    parts = [block.restrict(groups, state) for state in states]
    samples = [(part, seen, part.table(rng, rows, seen)) for part, seen in parts]
    return samples, sum((table.cost for *_, table in samples), Cost())


CANNOT_REGRESS = "its block has parameters of several plates"


def can_regress(block: Block) -> bool:
    """Whether each of the block's groups has the same parameters."""
    return block.plate is None or all(node.plate == block.plate for node in block.nodes)


def has_many_summaries(block: Block, table: CandidateTable) -> bool:
    """Too many for a regression on a small table, or not the same number in every group."""
    if block.plate is not None and any(match.plate != block.plate for match in block.matches):
        return True
    summaries = sum(part[0].size for part in table.summaries) / block.groups
    return summaries > max(4, 2 * parameter_columns(block, table.candidates).shape[-1])


def beyond_chance(signed: Array) -> Array:
    """The sizes of :meth:`Probe.errors` over the states, fit for taking the largest.

    The largest of m noisy estimates is too large by about √(2 log m) standard errors.
    """
    luck = np.sqrt(2 * np.log(signed[0, 0].size) / signed.shape[1]) * signed.std(axis=1)
    return np.maximum(np.abs(signed.mean(axis=1)) - luck, 0)


def _nearest(gap: Array, count: int) -> Array:
    """The rows nearest the target, measured as the regression step measures."""
    near = np.argsort(np.square(gap).sum(axis=1), kind="stable")[:count]
    if gap.shape[1] == 1:
        return near
    spread, axes = np.linalg.eigh(np.cov(gap[near], rowvar=False))
    if not spread[0] > 1e-10 * spread[-1]:
        return near
    far = np.square(np.einsum("ns,sa->na", gap, axes / np.sqrt(spread))).sum(axis=1)
    return np.argsort(far, kind="stable")[:count]


def _as_the_distance_sees(samples: Sequence[Sample]) -> list[Sample]:
    """The tables with zeros for the components of the summaries that the distance ignores."""
    block, _, table = samples[0]
    some = [summary[:50] for summary in table.summaries]
    before, felt = block.distance(some, table.targets), []
    for index, summary in enumerate(some):
        felt.append(np.ones(summary.shape[-1], bool))
        for component in range(summary.shape[-1]):
            changed = summary.copy()
            changed[..., component] = changed[::-1, :, component]
            after = block.distance([*some[:index], changed, *some[index + 1 :]], table.targets)
            felt[-1][component] = not np.array_equal(before, after, equal_nan=True)

    def seen(arrays: list[Array]) -> list[Array]:
        return [np.where(mask, array, 0) for array, mask in zip(arrays, felt, strict=True)]

    return [
        (b, s, t._replace(summaries=seen(t.summaries), targets=seen(t.targets)))
        for b, s, t in samples
    ]


class Probe:
    """Large tables of one block; ``scales`` are those of its regression step, if it has one."""

    def __init__(self, samples: Sequence[Sample], scales: Scales | None = None) -> None:
        if samples[0][0].has_own_distance:
            samples = _as_the_distance_sees(samples)
        first, _, table = samples[0]
        if first.compress is None and has_many_summaries(first, table):
            fewer = learn(samples)
            samples = [
                (
                    b,
                    s,
                    t._replace(
                        summaries=[fewer(b, t.summaries, s)], targets=[fewer(b, t.targets, s)]
                    ),
                )
                for b, s, t in samples
            ]
        scales = scales or Scales.fit(first, samples[0][2])
        self._logged = scales.logged
        theta, gap = zip(
            *(scales.columns(block, table) for block, _, table in samples), strict=True
        )
        # A case is one group at one state.
        self.theta, self.gap = np.concatenate(theta, axis=1), np.concatenate(gap, axis=1)
        self.distance = np.concatenate([table.distance for *_, table in samples], axis=1)
        self.states, self.rows, self.summaries = len(samples), len(self.gap), self.gap.shape[-1]
        lines = [self._line(case) for case in range(self.gap.shape[1])]
        slopes, sds, self._slid = zip(*lines, strict=True)
        self.slope, self.sd = np.stack(slopes), np.stack(sds)

    def covered(self) -> Array:
        """The groups whose target mostly lies within these tables. No size helps the others."""
        finite = np.where(np.isfinite(self.gap), self.gap, np.nan)
        low, high = np.fmin.reduce(finite), np.fmax.reduce(finite)
        margin = 0.15 * (high - low)  # about one sd
        inside = ((low - margin <= 0) & (high + margin >= 0)).all(axis=-1)
        return inside.reshape(self.states, -1).mean(axis=0) >= 0.5

    def errors(self, rng: np.random.Generator, step: TableStep) -> Array:
        """Signed errors of the mean and of the sd: (2, states, groups, parameters)."""
        drawn, best = self._resampled(rng, step)
        each = np.arange(drawn.shape[1])
        reference = self.theta[best, each] - np.einsum(
            "tcd,cdp->tcp", self.gap[best, each], self.slope
        )
        signed = [drawn.mean(axis=0) - reference.mean(axis=0), drawn.std(0) - reference.std(0)]
        # Where nothing varies, or nothing is finite, there is no error to measure.
        relative = np.nan_to_num(np.array(signed) / self.sd, posinf=0, neginf=0)
        return np.clip(relative, -1, 1).reshape(2, self.states, len(each) // self.states, -1)

    def draws(self, rng: np.random.Generator, step: TableStep) -> Array:
        """The step's draws, on their own scales: (draws, states, groups, parameters)."""
        return self._natural(self._resampled(rng, step)[0])

    def reference(self) -> Array:
        """Nearly exact draws, laid out alike: the nearest rows, slid along their line."""
        count = max(len(rows) for rows in self._slid)
        return self._natural(np.stack([np.resize(r, (count, r.shape[1])) for r in self._slid], 1))

    def _natural(self, drawn: Array) -> Array:
        drawn = in_logs(drawn, self._logged, np.exp)
        return drawn.reshape(len(drawn), self.states, -1, drawn.shape[-1])

    def _resampled(self, rng: np.random.Generator, step: TableStep) -> tuple[Array, Array]:
        """Draws from resampled tables, (tables, cases, parameters), and the rows they began at."""
        cases, table_size = self.gap.shape[1], step.table_size
        tables = int(np.clip(4 * self.rows // table_size, 24, 200))
        rows = rng.integers(self.rows, size=(table_size, tables))
        best = rows[self.distance[rows].argmin(axis=0), np.arange(tables)[:, None]]
        each = np.arange(cases)
        drawn = self.theta[best, each]
        if step.scales:
            theta, gap = (
                a[rows].reshape(table_size, tables * cases, -1) for a in (self.theta, self.gap)
            )
            fitted, own, outcome, _ = correct(theta, gap, neighbours(table_size, self.summaries))
            corrected = (outcome == CORRECTED).reshape(tables, cases)
            own = rows[own.reshape(tables, cases), np.arange(tables)[:, None]]
            best = np.where(corrected, own, best)
            drawn = np.where(corrected[..., None], fitted.reshape(drawn.shape), drawn)
            if step.holds:  # the draw before stands in for the present value
                held = (outcome == OUT_OF_REACH).reshape(tables, cases)
                best = np.where(held, np.roll(best, 1, axis=0), best)
                drawn = np.where(held[..., None], np.roll(drawn, 1, axis=0), drawn)
        return drawn, best

    def _line(self, case: int) -> tuple[Array, Array, Array]:
        theta, gap = self.theta[:, case], self.gap[:, case]
        usable = (np.abs(np.hstack([theta, gap])) < 1e100).all(axis=1)
        theta, gap = theta[usable], gap[usable]
        if len(gap) < 2 * self.summaries + 10:
            unknown = np.full(theta.shape[1], np.nan)
            return np.zeros((self.summaries, theta.shape[1])), unknown, unknown[None]
        unit = np.median(np.abs(gap), axis=0)
        unit = np.where(unit > 0, unit, 1)
        near = _nearest(gap / unit, neighbours(len(gap), 3 * self.summaries))
        x, y = gap[near] / unit, theta[near] - theta[near].mean(axis=0)
        x -= x.mean(axis=0)
        slope = np.linalg.lstsq(x, y, rcond=1e-8)[0]
        sd = (y - x @ slope).std(axis=0, ddof=self.summaries + 1)
        # An exact fit means a simulator with no noise; a thousandth of the prior is then close.
        slope /= unit[:, None]
        return slope, np.maximum(sd, 1e-3 * y.std(axis=0)), theta[near] - gap[near] @ slope
