"""Measure how far a step is from its block's conditional, with no exact answer to hand.

One large table gives a good local line, and so a reference: any nearby candidate, slid along
that line to the target, is nearly an exact draw. Small tables are resampled from the large one,
and the step's draws from them are compared with the reference draws from the same candidates.
The step is imitated and not called: as the best of N, with a regression if it has ``scales``.
The error is √(Δmean² + Δsd²), in units of the conditional's sd.

Large tables are simulated at several states of the chain. A *case* is one group at one state.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block, StateTable
from abcg.abc.blocks.columns import has_many_summaries
from abcg.abc.steps.learning import learn_summary
from abcg.abc.steps.regression_kernel import CORRECTED, OUT_OF_REACH, correct, neighbours
from abcg.abc.steps.scales import Scales, usable_rows, without_logs
from abcg.abc.steps.step import TableStep
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class Probing:
    """How a probe samples its groups, and resamples its tables."""

    most_groups: int = 24  # so that a probe costs the same, however many groups there are
    hardest_groups: int = 6  # of those, the ones whose candidates come least near
    uses_of_a_row: int = 4  # on average, in all the resampled tables together
    fewest_tables: int = 24  # that are resampled
    most_tables: int = 200
    margin: float = 0.15  # of a table's range, about one sd: a target so far outside is covered
    spare_rows: int = 10  # beyond two for each summary, or no line is fitted
    least_sd: float = 1e-3  # of the candidates' sd: what counts as close if there is no noise
    rows_to_test_a_distance: int = 50


PROBING = Probing()


def some_groups(rng: np.random.Generator, groups: int, achieved: Array | None = None) -> Array:
    """Pick the groups to probe: those with the largest ``achieved`` distances, then any."""
    hardest = [] if achieved is None else np.argsort(-achieved)[: PROBING.hardest_groups].tolist()
    in_order = dict.fromkeys([*hardest, *rng.permutation(groups)])
    return np.sort(list(in_order)[: PROBING.most_groups])


def tables_at(
    rng: np.random.Generator, block: Block, states: Sequence[Values], groups: Array, rows: int
) -> list[StateTable]:
    """Simulate a table at each state, in some of the block's groups."""
    parts = [block.restrict(groups, state) for state in states]
    return [StateTable(part, state, part.table(rng, rows, state)) for part, state in parts]


def cost_of(tables: Sequence[StateTable]) -> Cost:
    """What it took to simulate these tables."""
    return sum((table.cost for _, _, table in tables), Cost())


def without_selection_bias(errors: Array) -> Array:
    """Average :meth:`Probe.errors` over the states, into sizes of which the largest may be taken.

    The largest of m noisy estimates is too large by about √(2 log m) standard errors.
    """
    estimates = errors[0, 0].size
    states = errors.shape[1]
    bias = np.sqrt(2 * np.log(estimates) / states) * errors.std(axis=1)
    return np.maximum(np.abs(errors.mean(axis=1)) - bias, 0)


class _Line(NamedTuple):
    """The regression of the parameters on the summaries, near the target of one case."""

    slopes: Array  # (summaries, parameters)
    sd: Array  # of each parameter about the line, and so of its conditional
    draws: Array  # (rows, parameters): the nearest candidates, slid along the line to the target


class Probe:
    """Large tables of one block, from which the errors of its steps are found with no simulation.

    All is measured on the ``scales`` of the block's regression step. If it has none, they are
    chosen from the first table.
    """

    def __init__(self, tables: Sequence[StateTable], scales: Scales | None = None) -> None:
        self.tables = tables
        tables = _with_few_summaries(_as_the_distance_sees(tables))
        scales = scales or Scales.fit(tables[0].block, tables[0].table)
        columns = [scales.columns(block, table) for block, _, table in tables]
        self._logged = scales.logged
        # These three are (rows, cases, ...). The gap is the summaries less their target.
        self._theta = np.concatenate([theta for theta, _ in columns], axis=1)
        self._gap = np.concatenate([gap for _, gap in columns], axis=1)
        self._distance = np.concatenate([table.distance for _, _, table in tables], axis=1)
        self._cases = np.arange(self._gap.shape[1])
        self.summaries = self._gap.shape[-1]
        self._lines = [_fit_line(self._theta[:, case], self._gap[:, case]) for case in self._cases]

    def covered(self) -> Array:
        """Whether each group's target mostly lies within these tables. No size helps if not."""
        finite = np.where(np.isfinite(self._gap), self._gap, np.nan)
        low = np.fmin.reduce(finite)
        high = np.fmax.reduce(finite)
        margin = PROBING.margin * (high - low)
        inside = ((low - margin <= 0) & (high + margin >= 0)).all(axis=-1)
        return inside.reshape(len(self.tables), -1).mean(axis=0) >= 0.5

    def errors(self, rng: np.random.Generator, step: TableStep) -> Array:
        """The signed errors of a step's mean and of its sd: (2, states, groups, parameters)."""
        drawn, best = self._resampled(rng, step)
        slopes = np.stack([line.slopes for line in self._lines])
        slide = np.einsum("tcd,cdp->tcp", self._gap[best, self._cases], slopes)
        reference = self._theta[best, self._cases] - slide
        of_mean = drawn.mean(axis=0) - reference.mean(axis=0)
        of_sd = drawn.std(axis=0) - reference.std(axis=0)
        relative = np.array([of_mean, of_sd]) / np.stack([line.sd for line in self._lines])
        # Where nothing varies, or nothing is finite, there is no error to measure.
        return self._by_state(np.clip(np.nan_to_num(relative, posinf=0, neginf=0), -1, 1))

    def draws(self, rng: np.random.Generator, step: TableStep) -> Array:
        """A step's draws, on their natural scales: (draws, states, groups, parameters)."""
        drawn, _ = self._resampled(rng, step)
        return self._by_state(without_logs(drawn, self._logged))

    def reference(self) -> Array:
        """Nearly exact draws, laid out like :meth:`draws`."""
        count = max(len(line.draws) for line in self._lines)
        by_case = [np.resize(line.draws, (count, line.draws.shape[1])) for line in self._lines]
        return self._by_state(without_logs(np.stack(by_case, axis=1), self._logged))

    def _by_state(self, array: Array) -> Array:
        """Split the axis of cases in (rows, cases, parameters) into states and groups."""
        return array.reshape(len(array), len(self.tables), -1, array.shape[-1])

    def _resampled(self, rng: np.random.Generator, step: TableStep) -> tuple[Array, Array]:
        """Imitate the step on small tables that are resampled from the large ones.

        Returns its draws (tables, cases, parameters), and the rows (tables, cases) behind them.
        """
        wanted = PROBING.uses_of_a_row * len(self._gap) // step.table_size
        count = int(np.clip(wanted, PROBING.fewest_tables, PROBING.most_tables))
        rows = rng.integers(len(self._gap), size=(step.table_size, count))
        each_table = np.arange(count)[:, None]
        best = rows[self._distance[rows].argmin(axis=0), each_table]
        drawn = self._theta[best, self._cases]
        if not step.scales:
            return drawn, best

        # The kernel takes each case of each table as one group.
        shape = (step.table_size, best.size, -1)
        corrections, positions, outcome, _ = correct(
            self._theta[rows].reshape(shape),
            self._gap[rows].reshape(shape),
            neighbours(step.table_size, self.summaries),
        )
        outcome = outcome.reshape(best.shape)
        corrected = outcome == CORRECTED
        best = np.where(corrected, rows[positions.reshape(best.shape), each_table], best)
        drawn = np.where(corrected[..., None], corrections.reshape(drawn.shape), drawn)
        if step.holds:  # the draw from the table before stands in for the present value
            held = outcome == OUT_OF_REACH
            best = np.where(held, np.roll(best, 1, axis=0), best)
            drawn = np.where(held[..., None], np.roll(drawn, 1, axis=0), drawn)
        return drawn, best


def _fit_line(theta: Array, gap: Array) -> _Line:
    """Fit the line of one case, to (rows, parameters) and (rows, summaries)."""
    theta, gap = usable_rows(theta, gap)
    rows, summaries = gap.shape
    if rows < 2 * summaries + PROBING.spare_rows:
        unknown = np.full(theta.shape[1], np.nan)
        return _Line(np.zeros((summaries, theta.shape[1])), unknown, unknown[None])
    unit = np.median(np.abs(gap), axis=0)
    unit = np.where(unit > 0, unit, 1)
    # A reference must be steadier than a step, so it takes the rows of thrice as many summaries.
    near = _nearest_rows(gap / unit, neighbours(rows, 3 * summaries))
    x = gap[near] / unit
    x -= x.mean(axis=0)
    y = theta[near] - theta[near].mean(axis=0)
    slopes = np.linalg.lstsq(x, y, rcond=1e-8)[0]
    sd = (y - x @ slopes).std(axis=0, ddof=summaries + 1)
    sd = np.maximum(sd, PROBING.least_sd * y.std(axis=0))
    slopes /= unit[:, None]
    return _Line(slopes, sd, theta[near] - gap[near] @ slopes)


def _nearest_rows(gap: Array, count: int) -> Array:
    """The rows nearest the target, by the Mahalanobis distance that the regression step uses."""
    near = np.argsort(np.square(gap).sum(axis=1), kind="stable")[:count]
    if gap.shape[1] == 1:
        return near
    variances, axes = np.linalg.eigh(np.cov(gap[near], rowvar=False))
    if not variances[0] > 1e-10 * variances[-1]:
        return near
    distance = np.square(np.einsum("ns,sa->na", gap, axes / np.sqrt(variances))).sum(axis=1)
    return np.argsort(distance, kind="stable")[:count]


def _with_few_summaries(tables: Sequence[StateTable]) -> Sequence[StateTable]:
    """The tables with a learned summary, if they have too many to fit a line in."""
    first = tables[0]
    if first.block.compress is not None or not has_many_summaries(first.block, first.table):
        return tables
    summary = learn_summary(tables)
    compressed = []
    for block, state, table in tables:
        summaries = [summary(block, table.summaries, state)]
        targets = [summary(block, table.targets, state)]
        table = table._replace(summaries=summaries, targets=targets)
        compressed.append(StateTable(block, state, table))
    return compressed


def _as_the_distance_sees(tables: Sequence[StateTable]) -> Sequence[StateTable]:
    """The tables with zeros for any components of the summaries that a user's distance ignores.

    The reference would otherwise condition on more than the step is meant to.
    """
    if not tables[0].block.has_custom_distance:
        return tables
    masks = _components_that_count(tables[0])

    def masked(arrays: list[Array]) -> list[Array]:
        return [np.where(mask, array, 0) for array, mask in zip(arrays, masks, strict=True)]

    seen = []
    for block, state, table in tables:
        table = table._replace(summaries=masked(table.summaries), targets=masked(table.targets))
        seen.append(StateTable(block, state, table))
    return seen


def _components_that_count(example: StateTable) -> list[Array]:
    """For each summary, the components in which reversing the rows changes the distances."""
    block, _, table = example
    summaries = [summary[: PROBING.rows_to_test_a_distance] for summary in table.summaries]
    before = block.distance(summaries, table.targets)
    masks = []
    for index, summary in enumerate(summaries):
        counts = np.ones(summary.shape[-1], bool)
        for component in range(summary.shape[-1]):
            changed = list(summaries)
            changed[index] = summary.copy()
            changed[index][..., component] = summary[::-1, :, component]
            after = block.distance(changed, table.targets)
            counts[component] = not np.array_equal(before, after, equal_nan=True)
        masks.append(counts)
    return masks
