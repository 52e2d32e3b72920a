"""A study's design, on which each replicate draws a truth, simulates data and gets its model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.graph.with_data import with_gaps
from abcg.inference.executors import new_executor
from abcg.io.loading import load_model, user_errors
from abcg.studies.replicates import resizing
from abcg.studies.replicates.responses import (
    IntoTheData,
    IntoTheModel,
    ModelPair,
    Responses,
    find_way,
    into_the_model,
)
from abcg.studies.replicates.truth import given_truth, without_a_truth

_PLACEHOLDER = 1.0  # for a response that the design leaves wholly empty; it has a logarithm


@dataclass(frozen=True)
class ModelRecipe:
    """A model's function with its options, which builds the model on any data."""

    spec: str  # as `load_model` takes it
    options: Mapping[str, Any]

    def __call__(self, data: Any) -> Model:
        """Build the model."""
        return load_model(self.spec, data, self.options)


class StudyDesign:
    """All that the replicates of one cell of a study share.

    `generate` and `fit` build the model that makes the data and the one that is fitted. They are
    one object if the study has one model. `settings` are those under `simulate`.
    """

    def __init__(
        self, data: Any, generate: ModelRecipe, fit: ModelRecipe, settings: Mapping[str, Any]
    ) -> None:
        self.generating_spec = generate.spec
        with _blaming("model" if generate is fit else "simulate.model"):
            data = _with_placeholders(data, generate)
            as_in_the_file = generate(data)
            unresized = Simulator(as_in_the_file)
        with _blaming("model"):
            models = ModelPair(as_in_the_file, as_in_the_file if generate is fit else fit(data))

        if "rows" in settings:
            data = _with_rows(data, models, settings["rows"])
            with _blaming("simulate.rows"):
                models = ModelPair.built_on(data, generate, fit)
        counts = _counts_by_plate(models, settings.get("groups", {}))
        resized = _with_groups(data, models, counts, generate, fit) if counts else (data, models)
        self._way: IntoTheData | IntoTheModel
        if resized is None:
            models = ModelPair(*(_with_groups_in_model(model, counts) for model in models))
            self._way = into_the_model(models)
        else:
            data, models = resized
            self._way = find_way(data, models, generate, fit)

        self.models = models
        self.generator = Simulator(models.generating)
        self.fitted = Simulator(models.fitted)
        self._held = given_truth(settings.get("truth", {}), self.generator, unresized)
        self.without_a_truth = without_a_truth(self._held, self.generator)

    def draw_truth(self, seed: int) -> Values:
        """Draw the parameters that the study does not give, each from its prior."""
        values = self.generator.known | self._held
        with user_errors(self.generating_spec):
            for node in self.generator.of_kind("parameter"):
                if node.name not in values:
                    values[node.name] = self.generator.draw(
                        node, _stream(seed, node.name), 1, values
                    )
        return values

    def simulate(self, seed: int, truth: Values, timeout: float | None = None) -> Responses:
        """Simulate the data of one replicate. A value that the design lacks stays missing."""
        responses = {}
        with user_errors(self.generating_spec), self._simulator(seed, timeout) as simulator:
            for node in simulator.of_kind("observed"):
                drawn = simulator.draw(node, _stream(seed, node.name), 1, truth)[0]
                is_missing = np.isnan(truth[node.name][0])
                if not (np.isfinite(drawn) | is_missing).all():
                    raise AbcgError(
                        f"the simulator of '{node.name}' gave data that are not finite. "
                        "Narrow the priors, or set simulate.truth"
                    )
                responses[node.name] = with_gaps(drawn, is_missing)
        return responses

    def model_of(self, responses: Responses) -> Model:
        """Return the model to fit, with these responses as its data."""
        return self._way.model_of(responses)

    @contextmanager
    def _simulator(self, seed: int, timeout: float | None) -> Iterator[Simulator]:
        """Lend the generating model. With a `timeout`, it simulates in a supervised process."""
        if timeout is None:
            yield self.generator
            return
        executor, _ = new_executor(self.models.generating, seed, None, None, timeout, None)
        with executor:
            yield Simulator(self.models.generating, executor)


def _stream(seed: int, node: str) -> np.random.Generator:
    """Return a node's own generator, so that a change to one node leaves the others' draws."""
    return np.random.default_rng([seed, *node.encode()])


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    """Put the key of a setting before any error of the block."""
    try:
        yield
    except AbcgError as error:
        raise AbcgError(f"{key}: {error}") from error


def _with_placeholders(data: Any, generate: ModelRecipe) -> Any:
    """Fill in the responses of a table that has none, so that all of them are simulated."""
    if not isinstance(data, pd.DataFrame):
        return data
    model = generate(data)
    table = pd.DataFrame() if model._frame is None else model._frame.table
    responses = [column for node in model.nodes.values() for column in node.responses]
    empty = [column for column in responses if column not in table or table[column].isna().all()]
    return data.assign(**dict.fromkeys(empty, _PLACEHOLDER))


def _with_rows(data: Any, models: ModelPair, count: int) -> Any:
    observed = [node for model in models for node in Simulator(model).of_kind("observed")]
    columns = {resizing.column_of(models, node.plate) for node in observed if node.plate}
    if isinstance(data, pd.DataFrame) and (len(columns) > 1 or not columns <= set(data)):
        raise AbcgError(
            "simulate.rows needs one column of the data file that holds the data's groups. Write a "
            "file for each size instead, and sweep `data`"
        )
    return resizing.with_rows(data, min(columns, default=None), count)


def _counts_by_plate(models: ModelPair, groups: int | Mapping[str, int]) -> dict[str, int]:
    """Return the number of groups that `simulate.groups` asks for, by plate."""
    if isinstance(groups, Mapping):
        return dict(groups)
    plate = resizing.plate_of_the_data([Simulator(model) for model in models])
    if plate is None:
        raise AbcgError(
            "simulate.groups needs a model with groups, and this one has no per=. To vary the size "
            "of its data, set simulate.rows"
        )
    return {plate: groups}


def _with_groups(
    data: Any, models: ModelPair, counts: Mapping[str, int], generate: ModelRecipe, fit: ModelRecipe
) -> tuple[Any, ModelPair] | None:
    """Return the data with so many groups, and the models built on those.

    It returns None for models on arrays whose functions do not take other groups than the file's.
    """
    simulators = [Simulator(model) for model in models]
    if isinstance(data, pd.DataFrame):
        data = _table_with_groups(data, models, simulators, counts)
    else:
        for plate, count in counts.items():
            if not any(plate in simulator.plates for simulator in simulators):
                raise AbcgError(f"simulate.groups names '{plate}', which no per= of the model does")
            data = resizing.with_groups(data, count)

    is_on_arrays = all(model._frame is None for model in models)
    try:
        with _blaming("simulate.groups"):
            resized = ModelPair.built_on(data, generate, fit)
            for model in resized:
                _require_counts(Simulator(model), counts)
    except AbcgError:
        if is_on_arrays:
            return None
        raise
    return data, resized


def _table_with_groups(
    table: pd.DataFrame, models: ModelPair, simulators: list[Simulator], counts: Mapping[str, int]
) -> pd.DataFrame:
    plates = [plate for simulator in simulators for plate in simulator.plates]
    group_columns = [resizing.column_of(models, plate) for plate in plates]
    for plate, count in counts.items():
        column = resizing.column_of(models, plate)
        if column not in table and plate in plates and all(m._frame is None for m in models):
            continue  # the model makes its own arrays, and is given the groups itself
        is_covariate = any(plate in simulator.columns_read for simulator in simulators)
        if is_covariate and column in table and count > table[column].nunique():
            raise AbcgError(
                f"simulate.groups would give new groups new values of '{column}', which the model "
                "also takes as a covariate. Label the groups by a column of their own"
            )
        table = resizing.with_groups_in_table(table, column, count, group_columns)
    return table


def _require_counts(simulator: Simulator, counts: Mapping[str, int]) -> None:
    for plate, count in counts.items():
        if plate in simulator.plates and simulator.count(plate) != count:
            raise AbcgError(
                f"given data with {count} of {plate}, the model has {simulator.count(plate)}. Let "
                "its function keep every group, and choose rows with read.where"
            )


def _with_groups_in_model(model: Model, counts: Mapping[str, int]) -> Model:
    for plate, count in counts.items():
        if any(plate in other.outer for other in model.plates.values()):
            raise AbcgError(
                f"simulate.groups cannot repeat {plate}, which holds other groups. Name the inner "
                "ones, or put the model on a table"
            )
        model = resizing.with_groups_in_model(model, plate, count)
    return model
