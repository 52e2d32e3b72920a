"""Simulate a reference table: parameters from the prior, and the summaries of data made from them.

The table comes in chunks, so that it need never be held whole. Each chunk has a stream of the seed
to itself, and its size depends on the model alone. The rows are thus the same bits wherever the
calls are made. A checkpoint stores each chunk's rows, and the slow calls that led to them.
"""

import hashlib
import zlib
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from abcg.abc import table_columns
from abcg.abc.blocks.block import Block
from abcg.abc.blocks.partition import whole_block
from abcg.abc.reference.table import MODEL_COLUMN
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.named import require_same_names
from abcg.graph.settings import whole_number
from abcg.graph.streams import generator
from abcg.graph.values import Array
from abcg.inference import notices, streams
from abcg.inference.fit import Fit, SharedSettings, begin_fit
from abcg.simulation.fingerprint.results import alike
from abcg.simulation.groups import data_sets
from abcg.simulation.jobs import BAR


@dataclass(frozen=True)
class ChunkSizes:
    """How many rows are simulated at once. Checkpoints find their entries by these."""

    first_rows: int = 1024  # each later chunk has twice the rows, up to the limits below
    most_rows: int = 65_536
    most_numbers: int = 1 << 21  # of parameters and data, which bounds the memory
    numbers_for_a_call: int = 128  # what a call of one case takes to hold, beside its data


SIZES = ChunkSizes()


class SimulatedTable:
    """The reference table of one model, or of several by name, which ``chunks`` simulates.

    Once that has ended, ``seed`` repeats the table, ``failed`` counts the rows that have no
    summaries, and ``problems`` has the warnings.
    """

    def __init__(
        self,
        models: Model | Mapping[str, Model],
        *,
        simulations: float,
        seed: int | str | None = None,
        client: Any = None,
        checkpoint: str | PathLike[str] | None = None,
        timeout: float | None = None,
        progress: bool = False,
    ) -> None:
        self.has_names = isinstance(models, Mapping)
        self.models = _by_name(models)
        if isinstance(simulations, float) and simulations.is_integer():  # as in simulations=1e5
            simulations = int(simulations)
        self.simulations = whole_number("simulations", simulations)  # of each model
        self.rows = self.simulations * len(self.models)
        self.summaries = _common_summaries(self.models)
        by_model = map(table_columns.parameter_columns, self.models.values())
        self.parameters = list(dict.fromkeys(name for names in by_model for name in names))
        if self.has_names and MODEL_COLUMN in (*self.parameters, *self.summaries):
            raise AbcgError(
                f"the column '{MODEL_COLUMN}' is for the models' names; rename what has it"
            )

        self.seed = seed
        self.failed = 0
        self.problems: list[str] = []
        self._settings = SharedSettings(
            draws=1,
            chains=1,
            seed=seed,
            store=(),
            check=False,
            budget=None,
            checkpoint=checkpoint,
            timeout=timeout,
            client=client,
            progress=progress,
            fixed=None,
        )

    def chunks(self) -> Generator[pd.DataFrame, None, None]:
        """Simulate the rows, one model after another. Every chunk has all the table's columns."""
        columns = [*self.parameters, *self.summaries]
        hidden = not self._settings.progress
        with tqdm(total=self.rows, disable=hidden, leave=False, bar_format=BAR) as bar:
            for name, model in self.models.items():
                for chunk in self._chunks_of(name, model):
                    chunk = chunk.reindex(columns=columns)
                    if self.has_names:
                        chunk.insert(0, MODEL_COLUMN, name)
                    bar.update(len(chunk))
                    yield chunk

    def _chunks_of(self, name: str, model: Model) -> Iterator[pd.DataFrame]:
        """Simulate the rows of one model, with only that model's columns."""
        columns = [
            *table_columns.parameter_columns(model),
            *table_columns.observed_summaries(model),
        ]
        settings = replace(self._settings, seed=self.seed, checkpoint=self._checkpoint_of(name))
        failed = 0
        with begin_fit(model, settings, steps="reference table") as fit:
            self.seed = fit.seed  # a fresh one, or the checkpoint's, also serves the later models
            for cells in _simulate(fit, name, self.simulations):
                failed += int(np.isnan(cells[:, -1]).sum())
                yield pd.DataFrame(cells, columns=columns)
            problems = [*fit.executor.warnings, *self._about_failures(fit, name, failed)]
        self.failed += failed
        self.problems += problems

    def _checkpoint_of(self, name: str) -> str | PathLike[str] | None:
        """The folder of one model. Its name is a digest, since a model's may be any text."""
        folder = self._settings.checkpoint
        if not self.has_names or not isinstance(folder, str | PathLike) or not str(folder):
            return folder
        return Path(folder, f"model_{hashlib.sha256(name.encode()).hexdigest()[:12]}")

    def _about_failures(self, fit: Fit, name: str, failed: int) -> list[str]:
        """The warning about a model's failed rows. If it has no others, that is an error."""
        if not failed:
            return []
        whose = f" of the model '{name}'" if self.has_names else ""
        record = fit.executor.record
        causes = [failures.describe(owner) for owner, failures in record.failed.items()]
        cause = ". ".join(causes) or "Their summaries were not finite"
        if failed == self.simulations:
            raise AbcgError(f"every simulation{whose} failed. {cause}")
        return [
            f"{failed:,} of the {self.simulations:,} rows{whose} have no summaries, so a fit rules "
            f"out their parameters. {cause}. If those are possible, make the functions handle them"
        ]


def _by_name(models: Model | Mapping[str, Model]) -> dict[str, Model]:
    """The models by their names. A single one has the empty name."""
    given = models if isinstance(models, Mapping) else {"": models}
    named = {str(name): model for name, model in given.items()}
    for model in named.values():
        if not isinstance(model, Model):
            raise AbcgError(
                f"expected an abcg.Model, or a dict of them by name, not {type(model).__name__}"
            )
    if not named or len(named) < len(given):
        raise AbcgError("a dict of models needs at least one, and a different name for each")
    return named


def _common_summaries(models: Mapping[str, Model]) -> list[str]:
    """The summaries' columns, after checking that all the models have the same ones of one data."""
    observed = {name: table_columns.observed_summaries(model) for name, model in models.items()}
    first_name, first = next(iter(observed.items()))
    for name, summaries in observed.items():
        require_same_names(f"the model '{name}'", summaries, f"'{first_name}'", first)
        for column, value in summaries.items():
            if not alike(value, first[column]):
                raise AbcgError(
                    f"the data's summary '{column}' is {first[column]:.6g} in the model "
                    f"'{first_name}' and {value:.6g} in '{name}'. Give the models the same data "
                    "and the same summaries"
                )
    return list(first)


def _simulate(fit: Fit, name: str, simulations: int) -> Iterator[Array]:
    """Try a model, and then yield its chunks, each (rows, parameters and summaries)."""
    executor = fit.executor
    block = whole_block(fit.simulator)
    fit.try_out([block], tables=False)
    executor.settings = executor.settings._replace(separate_streams=True)
    executor.forecast.total = executor.ledger.total + simulations * block.data_groups
    notices.note_tables(executor, fit.simulator, "a reference table", "ask for fewer simulations")
    stage = executor.forecast.begin("simulating", simulations)
    for number, (full, rows) in enumerate(_chunk_sizes(block, simulations)):
        rng = generator(fit.seed, streams.TABLE, zlib.crc32(name.encode()), number)
        # These would size the calls by earlier chunks, which a checkpoint does not make again.
        executor.broken_shares.clear()
        work = partial(_chunk, rng, block, full, rows)
        cells = executor.step(rng, [rows], work) if executor.stores_steps else work()
        executor.require_most_to_work()
        stage.advance(rows)
        yield cells


def _chunk_sizes(block: Block, simulations: int) -> Iterator[tuple[int, int]]:
    """Yield the rows that each chunk has room for, and how many of them are wanted."""
    simulator = block.simulator
    numbers = block.cells
    for node in simulator.of_kind("parameter"):
        numbers += simulator.count(node.plate) * int(np.prod(node.shape))
    calls = sum(match.groups for match in block.matches if not match.node.vectorized)
    numbers += calls * SIZES.numbers_for_a_call
    most = int(np.clip(SIZES.most_numbers // numbers, 1, SIZES.most_rows))
    full = min(SIZES.first_rows, most)
    while simulations > 0:
        yield full, min(full, simulations)
        simulations -= full
        full = min(2 * full, most)


def _chunk(rng: np.random.Generator, block: Block, full: int, rows: int) -> Array:
    """Simulate some rows. One in which anything is not finite gets NaN for all its summaries."""
    simulator = block.simulator
    # A full chunk is drawn, so that a larger table begins with the same parameters.
    values = {name: value[:rows] for name, value in simulator.prior(rng, full).items()}
    nodes = [match.node for match in block.matches]
    data = {node.name: data_sets(simulator, node, rng, rows, values) for node in nodes}
    parameters = table_columns.parameter_cells(block, values)
    summaries = table_columns.summary_cells(block, data)
    worked = np.isfinite(parameters).all(axis=1) & np.isfinite(summaries).all(axis=1)
    summaries[~worked] = np.nan
    return np.hstack([parameters, summaries])
