"""How simulated responses take the place of the design's, in the model that is fitted.

There are two ways, and `find_way` chooses by trying the models' functions.

*Into the data.* The responses are written into a copy of the data, and the fitted model's function
is called on that, as it would be on real data. So whatever it takes from the responses, such as
the scale of a prior, comes from the replicate. This needs to know the cell of each simulated value.
The generating model is therefore built once on data in which each cell is *marked*, by a tiny
shift of its own, and the marks show where its observations came from.

*Into the model.* If the generating model transforms its responses, say by a logarithm, it simulates
on that scale, and its function must not transform them again. If it makes a covariate of them, new
responses would change the design. The fitted model is then built once, on the design, and only the
values of its observed nodes are replaced.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array
from abcg.graph.with_data import with_data

Build = Callable[[Any], Model]  # a model's function, with its options
Responses = Mapping[str, Array]  # (groups, *shape), by observed node of the generating model

_MARK = 1e-6  # the largest relative shift of a marked cell, too small for a model to object to
_FAR = 1000.0  # a relative shift that any use of a value shows, even its comparison with a limit


class ModelPair(NamedTuple):
    """The model that makes the data and the one that is fitted, which may be one object."""

    generating: Model
    fitted: Model

    @classmethod
    def built_on(cls, data: Any, generate: Build, fit: Build) -> "ModelPair":
        """Call the two functions on some data, or only one if they are the same."""
        generating = generate(data)
        return cls(generating, generating if fit is generate else fit(data))


class DataCells:
    """The cells of some columns of a frame, or of some groups of a dict, as one flat array."""

    def __init__(self, data: Any, keys: Sequence[Any]) -> None:
        self.data = data
        self.keys = keys
        series = [np.asarray(data[key], dtype=float) for key in keys]
        self.values = np.concatenate(series)
        self._ends = np.cumsum([len(values) for values in series])[:-1]
        self._types = [np.asarray(data[key]).dtype for key in keys]

    def shifted(self, share: float) -> Array:
        """Return the values, each moved by another fraction of this share of its size."""
        fractions = np.arange(1, len(self.values) + 1) / len(self.values)
        return self.values + share * fractions * (np.abs(self.values) + 1)

    def data_with(self, values: Array) -> Any:
        """Return a copy of the data with other values. Whole numbers keep the type they had."""
        data = self.data.copy()
        series = np.split(values, self._ends)
        for key, new, dtype in zip(self.keys, series, self._types, strict=True):
            keeps_type = dtype.kind in "biu" and np.isfinite(new).all()
            keeps_type = keeps_type and np.array_equal(new.astype(dtype), new)
            data[key] = new.astype(dtype) if keeps_type else new
        return data


@dataclass(frozen=True)
class IntoTheData:
    """Writes the responses into the data, and builds the fitted model on those."""

    build: Build
    cells: DataCells
    # For each observed node, the cell of each of its values, or -1 where it has none.
    sources: Mapping[str, Array]

    def model_of(self, responses: Responses) -> Model:
        """Return the model to fit to one replicate."""
        values = self.cells.values.copy()
        for name, source in self.sources.items():
            values[source[source >= 0]] = responses[name][source >= 0]
        return self.build(self.cells.data_with(values))


@dataclass(frozen=True)
class IntoTheModel:
    """Replaces the values of the observed nodes of a model that was built on the design."""

    model: Model
    simulated_by: Mapping[str, str]  # for each of its observed nodes, that of the generating model

    def model_of(self, responses: Responses) -> Model:
        """Return the model to fit to one replicate."""
        return with_data(self.model, {n: responses[by] for n, by in self.simulated_by.items()})


def find_way(
    data: Any, models: ModelPair, generate: Build, fit: Build
) -> IntoTheData | IntoTheModel:
    """Return the way for the `models` that `generate` and `fit` have built on the design's data."""
    generator = Simulator(models.generating)
    cells = _response_cells(data, generator)
    if cells is None:
        return into_the_model(models)

    marks = cells.shifted(_MARK)
    marked = _try_to_build(generate, cells.data_with(marks))
    sources = _sources(generator, marked, marks) if marked else None
    if sources is not None:
        way = IntoTheData(fit, cells, sources)
        if fit is not generate:
            _require_all_simulated(way, Simulator(models.fitted))
        return way

    # A design of zeros would hide that only one of the two models, say, halves its responses.
    marked_fitted = _try_to_build(fit, cells.data_with(marks))
    if marked and marked_fitted:
        _paired_nodes(marked_fitted, marked)
    return into_the_model(models)


def into_the_model(models: ModelPair) -> IntoTheModel:
    """Return the second way, for a model to fit whose data are laid out as the generator's are."""
    pairs = _paired_nodes(Simulator(models.fitted), Simulator(models.generating))
    return IntoTheModel(models.fitted, pairs)


def _response_cells(data: Any, generator: Simulator) -> DataCells | None:
    """Return the cells that the responses may come from, unless the model makes them itself."""
    if isinstance(data, Mapping):
        return DataCells(data, list(data))
    observed = generator.of_kind("observed")
    columns = list(dict.fromkeys(column for node in observed for column in node.responses))
    are_plain = all(column in data and data[column].dtype.kind in "biuf" for column in columns)
    return DataCells(data, columns) if columns and are_plain else None


def _try_to_build(build: Build, data: Any) -> Simulator | None:
    """Build a model on altered data. Its function is free to refuse those."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return Simulator(build(data))
    except Exception:
        return None


def _sources(generator: Simulator, marked: Simulator, marks: Array) -> dict[str, Array] | None:
    """Return the cell of each observation, if each is one cell's value and nothing else changed."""
    if not _has_the_same_design(generator, marked):
        return None
    order = np.argsort(marks)  # NaN comes last
    sources = {}
    for node in marked.of_kind("observed"):
        values = marked.known[node.name][0]
        nearest = order[np.searchsorted(marks[order], values).clip(max=len(order) - 1)]
        present = ~np.isnan(values)
        if not np.array_equal(marks[nearest][present], values[present]):
            return None
        sources[node.name] = np.where(present, nearest, -1)
    used = np.concatenate([source[source >= 0] for source in sources.values()])
    return sources if len(np.unique(used)) == len(used) else None


def _has_the_same_design(first: Simulator, second: Simulator) -> bool:
    """Whether two models have the same covariates, and observations in the same places."""

    def design(node: Node) -> list[Array]:
        arrays = [*node.columns.values(), *node.crossed.values()]
        if node.value is not None:
            arrays.append(np.isnan(node.value) if node.kind == "observed" else node.value)
        return arrays

    if list(first.nodes) != list(second.nodes):
        return False
    return all(
        all(map(np.array_equal, design(node), design(second.nodes[name])))
        for name, node in first.nodes.items()
    )


def _require_all_simulated(way: IntoTheData, fitted: Simulator) -> None:
    """Refuse a fitted model that has observations which the simulated responses do not reach."""
    is_simulated = np.zeros(len(way.cells.values), bool)
    for source in way.sources.values():
        is_simulated[source[source >= 0]] = True
    moved = []
    for share in (_FAR, -_FAR):
        values = np.where(is_simulated, way.cells.shifted(share), way.cells.values)
        moved.append(_try_to_build(way.build, way.cells.data_with(values)))
    for name in (node.name for node in fitted.of_kind("observed")):
        values = fitted.known[name]
        others = [each.known[name] for each in moved if each and name in each.known]
        if len(others) < len(moved) or any(other.shape != values.shape for other in others):
            continue  # the model does not take such values, so they show nothing
        if np.all([other == values for other in others], axis=0).any():
            raise AbcgError(
                f"simulate.model does not simulate all the data that the model's '{name}' is "
                "fitted to. Let both observe the same columns and rows"
            )


def _paired_nodes(fitted: Simulator, generator: Simulator) -> dict[str, str]:
    """For each observed node to fit, find the generating model's node that has the same data."""
    pairs = {}
    for node in fitted.of_kind("observed"):
        alike = [
            other.name
            for other in generator.of_kind("observed")
            if np.array_equal(generator.known[other.name], fitted.known[node.name], equal_nan=True)
        ]
        if node.name in alike:
            alike = [node.name]
        if len(alike) != 1:
            raise AbcgError(
                f"simulate.model prepares the data otherwise than the model's '{node.name}'. "
                "Let it take the responses as the file has them, or prepare and name them alike"
            )
        pairs[node.name] = alike[0]
    return pairs
