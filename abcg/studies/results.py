"""A results folder, read one variable of one run at a time.

Nothing here keeps draws, so memory does not grow with the number of runs. The files are opened
with netCDF4 itself: a table wants a few numbers from each of a thousand runs, not their trees.
"""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import netCDF4
import numpy as np
from numpy.typing import NDArray

from abcg.errors import AbcgError
from abcg.io.names import stored_name

if TYPE_CHECKING:
    from xarray import DataTree

Array = NDArray[np.float64]

METHODS = ("gibbs", "regression", "surrogate", "rejection", "smc")


class NoRuns(AbcgError):
    """The runs that a figure or a claim needs are not among the results."""


@dataclass(frozen=True)
class StoredRun:
    """One stored run. `name` is `<experiment>/<variant>/<method>/run_<number>`."""

    folder: Path
    name: str

    @contextmanager
    def _open(self, kind: str = "samples") -> Iterator[netCDF4.Dataset]:
        path = self.folder / kind / f"{self.name}.nc"
        try:
            # From memory, because HDF5's file locks fail on NFS and Lustre.
            with netCDF4.Dataset("run", memory=path.read_bytes()) as stored:
                stored.set_auto_mask(False)
                yield stored
        except (OSError, RuntimeError, LookupError) as error:
            raise AbcgError(
                f"cannot read {path} ({error}). Delete it and run the workflow again."
            ) from None

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """The provenance, and under `draws` the number kept over all chains."""
        with self._open() as stored:
            sizes = stored["posterior"].dimensions
            return {**stored.__dict__, "draws": len(sizes["chain"]) * len(sizes["draw"])}

    @property
    def warnings(self) -> list[str]:
        return json.loads(self.attrs.get("warnings", "[]"))

    def tree(self) -> "DataTree":
        from abcg.io.store import load

        return load(self.folder / "samples" / f"{self.name}.nc")

    def read(self, group: str, variable: str) -> NDArray[Any]:
        with self._open() as stored:
            return stored[group][stored_name(variable)][...]

    def draws(self, variable: str, *position: int, group: str = "posterior") -> Array:
        """All chains end to end, (draws, ...); with `position`, of that element alone."""
        values = self.read(group, variable)
        element: tuple[Any, ...] = (slice(None), *position)
        # A copy, so that one element does not keep the whole variable in memory.
        return values.reshape(-1, *values.shape[2:])[element].copy()

    @cached_property
    def distances(self) -> tuple[Array, Array]:
        """The posterior-predictive distance of each repeat, and its non-finite simulations."""
        with self._open("distances") as stored:
            return stored["distance"][...], stored["non_finite"][...]


@dataclass(frozen=True)
class RepeatedRuns:
    """The runs that differ only in their seed: one row of a table."""

    experiment: str
    variant: str
    method: str
    runs: tuple[StoredRun, ...]

    @property
    def first(self) -> StoredRun:
        return self.runs[0]

    @property
    def stand_in(self) -> bool:
        """Whether the data were simulated because their file could not be had."""
        return bool(self.first.attrs.get("stand_in", 0))

    @property
    def table_size(self) -> int | None:
        """ABC-Gibbs's table; for rejection, that of the ABC-Gibbs run whose cost it matches."""
        size = self.first.attrs.get("table_size")
        return None if size is None else int(size)

    @property
    def warnings(self) -> list[str]:
        """How many runs warned, then the warnings of the one that had most.

        Each run words them with its own numbers, so those of a hundred runs would fill pages.
        """
        warned = [run for run in self.runs if run.warnings]
        if not warned:
            return []
        worst = max(warned, key=lambda run: len(run.warnings))
        count = f"{len(warned)} of {len(self.runs)} runs warned. From {worst.name.split('/')[-1]}:"
        return [count, *(f"{text.rstrip('.')}." for text in worst.warnings)]

    def mean_count(self, attribute: str) -> int:
        return round(sum(int(run.attrs[attribute]) for run in self.runs) / len(self.runs))


class Results:
    """Those of the named `runs` under a folder that belong to `experiments`, in that order."""

    def __init__(self, folder: str | Path, experiments: Iterable[str], runs: Iterable[str]) -> None:
        self.folder = Path(folder)
        names = sorted(runs, key=_order)
        names = [name for each in experiments for name in names if name.startswith(f"{each}/")]
        self.rows = [
            RepeatedRuns(
                experiment, variant, method, tuple(StoredRun(self.folder, n) for n in members)
            )
            for (experiment, variant, method), members in groupby(names, lambda n: n.split("/")[:3])
        ]

    def select(
        self, experiment: str, variant: str | None = None, method: str | None = None
    ) -> list[RepeatedRuns]:
        return [
            row
            for row in self.rows
            if row.experiment == experiment
            and variant in (None, row.variant)
            and method in (None, row.method)
        ]

    def require(
        self, experiment: str, variant: str | None = None, method: str | None = None
    ) -> list[RepeatedRuns]:
        if rows := self.select(experiment, variant, method):
            return rows
        name = "/".join(part for part in (experiment, variant, method) if part)
        raise NoRuns(f"no stored runs of {name}")

    def one(self, experiment: str, variant: str, method: str) -> RepeatedRuns:
        return self.require(experiment, variant, method)[0]


def _order(name: str) -> list[Any]:
    """Numbers sort as numbers, so that tables_5 comes before tables_10."""
    parts = [(re.split(r"(\d+)", part), part) for part in name.split("/")]
    return [([int(x) if x.isdecimal() else x for x in pieces], part) for pieces, part in parts]
