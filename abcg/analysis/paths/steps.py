"""Do the new rows leave a state's steps as they were fitted?

A state moves from row to row, so a row that is put between two others cuts a step in two, and a
row far ahead makes a longer step than any that was fitted. That changes nothing if the function is
right for steps of any length, as a random walk's is. It changes the model if the function takes no
``dt``, or is an approximation for short steps. The last is found by simulating both ways, and
comparing the states' changes from row to row by a rank test (Mann and Whitney, 1947).
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from abcg.errors import AbcgError
from abcg.graph.functions import Raised
from abcg.graph.hidden.parts import formulas_for
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.hidden.series import ROUNDING, ROUNDING_OF_WHOLE_STEPS, steps_in, take_a_length
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.tracing.rows import count_rows, some_rows


@dataclass(frozen=True)
class StepTest:
    """The simulations that show whether other steps give a state another distribution."""

    paths: int = 2000  # of each kind; they show a shift of 0.2 sds, or an sd that is 15% off
    groups: int = 3  # that are tested: those with the most added times, or the longest step ahead
    standard_errors: float = 5.5  # chance passes this once in 26 million comparisons
    digits: int = 9  # in which two changes of a state must differ, so that rounding is no cause


TEST = StepTest()


def columns_of_states(node: Node) -> list[str]:
    """List the columns on which a node's states depend, directly or through derived nodes."""
    process = node.process
    assert process is not None and process.clock is not None
    names = [name for each in process.states for name in each.initial.inputs + each.step.inputs]
    names += [name for formula in formulas_for(process.formulas, names) for name in formula.inputs]
    return [name for name in node.columns if name in names or name == process.clock.t0]


class Intervals:
    """The intervals of time through which one node's states move, and which of them are new.

    ``is_fitted`` marks the fitted rows of the simulator's table. ``fitted`` is the same node on the
    whole of the fitted table.
    """

    def __init__(self, simulator: Simulator, node: Node, is_fitted: Array, fitted: Node) -> None:
        assert node.process is not None and node.process.clock is not None
        self.simulator = simulator
        self.node = node
        self.process = node.process
        self.clock = node.process.clock
        self.state = node.process.states[0].name
        self.takes_dt = take_a_length(node.process.states)
        self.fitted_lengths = _intervals(fitted)["length"].to_numpy()
        self.fitted_lengths = self.fitted_lengths[self.fitted_lengths > 0]

        self.times = _intervals(node, is_fitted)
        is_new = ~self.times["fitted"] & (self.times["length"] > 0)
        self.between = self.times[is_new & self.times["next_fitted"].notna()]
        self.ahead = self.times[is_new & self.times["next_fitted"].isna()]

    def require_meaning(self, given_data: bool) -> None:
        """Refuse new rows at which the fitted model has no state."""
        is_before_all = ~self.times["fitted"] & (self.times["length"] == 0)
        too_early = self.times[is_before_all & self.times["next_fitted"].notna()]
        if self.clock.t0 is None and len(too_early):
            raise AbcgError(
                f"{self._first_of(too_early)} is before the state '{self.state}' starts, which is "
                "at the first fitted time. Leave that row out, or fit with an earlier t0="
            )
        off_the_steps = self.between[~self._is_at_a_fitted_step(self.between)]
        off_the_steps = pd.concat([off_the_steps, self._ahead_within_a_step()])
        if not self.takes_dt and len(off_the_steps):
            raise AbcgError(
                f"{self._first_of(off_the_steps)} lies within a step of the state "
                f"'{self.state}', whose function takes no dt, so it has no value there. Leave that "
                "row out, or fit with a step= that passes through it"
            )
        cutting_counts = self.between[self.between["next_has_data"] > 0]
        resets = [state.name for state in self.process.states if state.reset is not None]
        if given_data and resets and len(cutting_counts):
            raise AbcgError(
                f"{self._first_of(cutting_counts)} lies between fitted times, so it would reset "
                f"'{resets[0]}' and cut short the count that the next fitted row saw. Leave that "
                "row out, or predict without given_data"
            )

    def problems(self, rng: np.random.Generator, values: Values, given_data: bool) -> list[str]:
        """Warn of new rows whose steps move the states otherwise than the fitted steps do."""
        found = []
        changed = self._changed_by_rows_between(rng, values) if given_data else self.between[:0]
        if len(changed):
            found.append(
                f"the rows between fitted times, as at {self._first_of(changed)}, change how the "
                f"state '{self.state}' moves from one fitted row to the next, so its path is not "
                "that of the fitted model. Fit with those rows in the table and their responses "
                "empty, or with a short step="
            )
        unlike = self._unlike_any_fitted_step(rng, values)
        if len(unlike):
            found.append(
                f"the state '{self.state}' reaches {self._first_of(unlike)} in one step of "
                f"{unlike['length'].iloc[0]:g}, where no fitted step was of that length, and that "
                "changes how it moves. Space the new rows like the fitted ones, or give it a step="
            )
        return found

    def _is_at_a_fitted_step(self, times: pd.DataFrame) -> Array:
        """Mark the times at which one of the fitted model's steps ends anyway."""
        if self.clock.step is None:
            return np.zeros(len(times), bool)
        whole = times["next_fitted"] - times["last_fitted"]
        steps = steps_in(whole.to_numpy(), self.clock.step, self.process.states)
        made = (times["time"] - times["last_fitted"]) / whole * steps
        return np.isclose(made, made.round())

    def _ahead_within_a_step(self) -> pd.DataFrame:
        """Return the later times whose intervals are neither whole steps nor like a fitted one."""
        if self.clock.step is None:
            return self.ahead[:0]
        steps = self.ahead["length"].to_numpy()[:, None] / self.clock.step
        fitted_steps = np.unique(self.fitted_lengths) / self.clock.step
        is_whole = np.abs(steps - np.maximum(steps.round(), 1)) <= ROUNDING_OF_WHOLE_STEPS
        is_like_a_fitted = np.abs(steps - fitted_steps) <= ROUNDING_OF_WHOLE_STEPS * fitted_steps
        return self.ahead[~is_whole[:, 0] & ~is_like_a_fitted.any(axis=1)]

    def _changed_by_rows_between(self, rng: np.random.Generator, values: Values) -> pd.DataFrame:
        """Return the times between fitted ones in the first group whose states they change."""
        groups = self.between["group"].value_counts().index
        # A new row may give the state another covariate, in any group.
        has_covariates = set(columns_of_states(self.node)) - {self.clock.time, self.clock.t0}
        for group in groups if has_covariates else groups[: TEST.groups]:
            added = self.between[self.between["group"] == group]
            is_kept = ~np.isin(self._times_of(group), added["time"])
            if self._differs_from(rng, values, group, self.process, is_kept):
                return added
        return self.between[:0]

    def _unlike_any_fitted_step(self, rng: np.random.Generator, values: Values) -> pd.DataFrame:
        """Return the later times that are reached by a step to which the fit does not speak."""
        if self.clock.step is not None or not len(self.fitted_lengths):
            return self.ahead[:0]
        longest = float(self.fitted_lengths.max())
        is_longer = self.ahead["length"] > longest * (1 + ROUNDING)
        if not self.takes_dt:
            is_shorter = self.ahead["length"] < self.fitted_lengths.min() * (1 - ROUNDING)
            return self.ahead[is_longer | is_shorter]
        longer = self.ahead[is_longer].sort_values("length", ascending=False)
        in_short_steps = replace(self.process, clock=replace(self.clock, step=longest))
        for group in longer["group"].unique()[: TEST.groups]:
            every_row = np.ones(len(self._times_of(group)), bool)
            if self._differs_from(rng, values, group, in_short_steps, every_row):
                return longer[longer["group"] == group]
        return longer[:0]

    def _differs_from(
        self,
        rng: np.random.Generator,
        values: Values,
        group: int,
        other: HiddenProcess,
        is_kept: Array,
    ) -> bool:
        """Whether a group's states move otherwise under another process, on some of its rows."""
        batch = self.simulator.batch_of(self.node, np.array([group]))
        # Functions of one case are slow, and get no more calls than the prediction makes.
        paths = TEST.paths if self.process.vectorized else min(TEST.paths, count_rows(values))
        draws = some_rows(values, np.arange(paths) % count_rows(values))
        inputs = self.simulator.arguments(self.node, self.node.inputs, draws, batch)
        cases = (paths, *batch.group_shape)
        rows = np.flatnonzero(is_kept)
        rows = rows[np.argsort(self._times_of(group)[rows], kind="stable")]
        of_kept_rows = {
            name: value.take(rows, len(cases)) if name in self.node.row_inputs else value
            for name, value in inputs.items()
        }
        with suppress(Raised):  # the prediction itself reports a function that fails
            ours = self.process.paths(rng, (*cases, len(is_kept)), inputs)
            theirs = other.paths(rng, (*cases, len(rows)), of_kept_rows)
            for state in self.process.states:
                both = np.concatenate([ours[state.name].take(rows, len(cases)), theirs[state.name]])
                both = both.reshape(len(both), len(rows), -1).astype(float)
                # What is reset counts from the row before, and so differs by design.
                is_compared = slice(None) if state.reset is None else ~state.reset.ravel()
                if _halves_differ(np.diff(both[..., is_compared], axis=1, prepend=0)):
                    return True
        return False

    def _times_of(self, group: int) -> Array:
        assert self.node.rows is not None
        return np.asarray(self.node.columns[self.clock.time][group][self.node.rows[group] >= 0])

    def _first_of(self, times: pd.DataFrame) -> str:
        """Name the first of some times, as in "day 3 of mouse A"."""
        place = f"{self.clock.time} {times['time'].iloc[0]:g}"
        if self.node.plate is None:
            return place
        label = self.simulator.plates[self.node.plate].labels[times["group"].iloc[0]]
        return f"{place} of {self.node.plate} {label}"


def _intervals(node: Node, is_fitted: Array | None = None) -> pd.DataFrame:
    """Describe each distinct time of each group, in order, and the interval that leads to it.

    ``last_fitted`` and ``next_fitted`` are the fitted times around it; the start counts as one.
    """
    assert node.rows is not None and node.value is not None
    assert node.process is not None and node.process.clock is not None
    clock = node.process.clock
    inside = node.rows >= 0
    fitted = np.ones(inside.sum(), bool) if is_fitted is None else is_fitted[node.rows[inside]]
    by_response = np.isfinite(node.value).reshape(len(inside), -1, inside.shape[1])
    has_data = np.asarray(by_response.any(axis=1))
    rows = {
        "group": np.nonzero(inside)[0],
        "time": node.columns[clock.time][inside].astype(float),
        "fitted": fitted,
        "has_data": has_data[inside] & fitted,
        "t0": node.columns[clock.t0][inside] if isinstance(clock.t0, str) else clock.t0,
    }
    how = {"fitted": "any", "has_data": "any", "t0": "first"}
    times = pd.DataFrame(rows).astype({"t0": float}).groupby(["group", "time"]).agg(how)
    times = times.reset_index()
    group = times["group"]
    start = times["t0"].fillna(times["time"]).groupby(group).transform("first")
    fitted_times = times["time"].where(times["fitted"]).groupby(group)
    return times.assign(
        length=times["time"] - times["time"].groupby(group).shift().fillna(start),
        last_fitted=fitted_times.ffill().fillna(start),
        next_fitted=fitted_times.bfill(),
        next_has_data=times["has_data"].astype(float).where(times["fitted"]).groupby(group).bfill(),
    )


def _halves_differ(changes: Array) -> bool:
    """Whether the two halves of (paths, ...) differ anywhere, in their level or their spread."""
    changes = changes.reshape(len(changes), -1)
    changes = changes[:, np.isfinite(changes).all(axis=0)]
    scale = np.median(np.abs(changes), axis=0)
    changes = np.round(changes / np.where(scale > 0, scale, 1), TEST.digits)
    levels_and_spreads = np.hstack([changes, np.abs(changes - np.median(changes, axis=0))])
    half = len(changes) // 2
    mean_rank = stats.rankdata(levels_and_spreads, axis=0)[:half].mean(axis=0)
    standard_error = np.sqrt((2 * half + 1) / 12)
    return bool((np.abs(mean_rank - half - 0.5) > TEST.standard_errors * standard_error).any())
