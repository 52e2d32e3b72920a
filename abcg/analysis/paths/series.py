"""The series along which a prediction's states are drawn, and all that is checked of them."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from abcg.analysis.new_table import prepared
from abcg.analysis.paths import fitted
from abcg.analysis.paths.history import History, joined, with_states
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values


class PredictedSeries:
    """The rows to be predicted, which for a model with states lie among its fitted rows.

    Attributes:
        table: all those rows, or None for the model's own.
        history: how the new rows lie in that table, if it has others too.
    """

    def __init__(self, model: Any, table: Any, given_data: bool) -> None:
        self.table = table
        self.given_data = given_data
        self.history: History | None = None
        self.has_states = isinstance(model, Model) and any(
            node.dynamics for node in model.nodes.values()
        )
        if not self.has_states:
            return
        self._of_the_model, _ = prepared(model)
        if table is not None:
            prepared(model, table, for_prediction=True)  # so that an error names the user's rows
            self.history = joined(model, table, given_data)
            self.table = self.history.table

    def problems(self, run: xr.DataTree, simulator: Simulator, values: Values) -> list[str]:
        """List warnings about the series of ``simulator``, and refuse rows that have no state."""
        found = list(self.history.warnings) if self.history else []
        for node in with_states(simulator):
            changes = fitted.changes(run, simulator, node)
            found += fitted.problems(simulator, node, changes, self.given_data)
            if self.given_data and changes.gained_data.any():
                found += self._parameters_that_stay(run, simulator, node)
            if self.history:
                from abcg.analysis.paths.steps import Intervals  # slow to import

                on_fitted_rows = self._of_the_model.nodes[node.name]
                intervals = Intervals(simulator, node, self.history.is_fitted, on_fitted_rows)
                intervals.require_meaning(self.given_data)
                found += intervals.problems(generator(0), values, self.given_data)
        return found

    def groups_to_fit(
        self, run: xr.DataTree, simulator: Simulator, new: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Add to the ``new`` groups of each plate the known ones that have further responses.

        The table has all the data of such a group, so it can be fitted as a new one is.
        """
        to_fit = dict(new)
        for node in with_states(simulator):
            has_parameters = node.plate is not None and node.plate in new
            if has_parameters and not self._parameters_that_stay(run, simulator, node):
                gained = fitted.changes(run, simulator, node).gained_data
                to_fit[str(node.plate)] = to_fit[str(node.plate)] | gained
        return to_fit

    def to_draw_afresh(self, node: Node) -> Array:
        """Mark the values (groups, *shape) that a fitted row holds, but were asked for as empty."""
        assert node.value is not None
        if self.history is None or node.rows is None:
            return np.zeros(node.value.shape, bool)
        is_blank = self.history.is_blank[node.rows]
        return np.isfinite(node.value) & (is_blank[:, None] if node.has_response_axis else is_blank)

    def _parameters_that_stay(
        self, run: xr.DataTree, simulator: Simulator, node: Node
    ) -> list[str]:
        """Warn if a group's parameters cannot be fitted again from the table's rows alone."""
        names = [each.name for each in simulator.of_kind("parameter") if each.plate == node.plate]
        held = json.loads(run.attrs.get("settings", "{}")).get("fixed") or {}
        has_other_data = any(
            each.rows is None and each.plate and each.name not in simulator.nodes
            for each in self._of_the_model.of_kind("observed")
        )
        if node.plate is None or not names or not (has_other_data or held.keys() & names):
            return []
        return [
            f"the new responses of a known {node.plate} move its path, but not its parameters, "
            "since the fit held some of those or had data beside the table. Fit all the rows again"
        ]
