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

# The methods that a stored run can be named after, in the order of tables and legends.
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
        """The run's attributes, and under `draws` the number kept over all its chains."""
        with self._open() as stored:
            sizes = stored["posterior"].dimensions
            return {**stored.__dict__, "draws": len(sizes["chain"]) * len(sizes["draw"])}

    @property
    def warnings(self) -> list[str]:
        """What the run's checks found."""
        return json.loads(self.attrs.get("warnings", "[]"))

    def tree(self) -> "DataTree":
        """Load the whole run."""
        from abcg.io.store import load

        return load(self.folder / "samples" / f"{self.name}.nc")

    def read(self, group: str, variable: str) -> NDArray[Any]:
        """Read one variable of one of the run's groups, in the shape that it is stored in."""
        with self._open() as stored:
            return stored[group][stored_name(variable)][...]

    def draws(self, variable: str, *position: int, group: str = "posterior") -> Array:
        """Read all chains end to end, as (draws, ...), or only the element at a `position`."""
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
        """The first run, which stands for all in what they share: their settings and data."""
        return self.runs[0]

    @property
    def stand_in(self) -> bool:
        """Whether the data were simulated because their file could not be had."""
        return bool(self.first.attrs.get("stand_in", 0))

    @property
    def table_size(self) -> int | None:
        """The size of ABC-Gibbs's table. Rejection has that of the run whose cost it matches."""
        size = self.first.attrs.get("table_size")
        return None if size is None else int(size)

    @property
    def warnings(self) -> list[str]:
        """A sentence on how many runs warned, and then the warnings of the run that had most.

        Each run words them with its own numbers, so those of a hundred runs would fill pages.
        """
        warned = [run for run in self.runs if run.warnings]
        if not warned:
            return []
        worst = max(warned, key=lambda run: len(run.warnings))
        count = f"{len(warned)} of {len(self.runs)} runs warned. From {worst.name.split('/')[-1]}:"
        return [count, *(f"{text.rstrip('.')}." for text in worst.warnings)]

    def mean_count(self, attribute: str) -> int:
        """Return the mean over the runs of a count that each stores, such as `simulations`."""
        return round(sum(int(run.attrs[attribute]) for run in self.runs) / len(self.runs))


class Results:
    """The stored runs of a build, gathered into `rows` of runs that differ only in their seed.

    Of the `runs` that an index names, it takes those of `experiments`, in the order of those.
    """

    def __init__(self, folder: str | Path, experiments: Iterable[str], runs: Iterable[str]) -> None:
        self.folder = Path(folder)
        self.rows: list[RepeatedRuns] = []
        names = list(runs)
        for experiment in experiments:
            members = [name for name in names if name.startswith(f"{experiment}/")]
            members.sort(key=_natural_order)
            for (variant, method), row in groupby(members, lambda name: name.split("/")[1:3]):
                stored = tuple(StoredRun(self.folder, name) for name in row)
                self.rows.append(RepeatedRuns(experiment, variant, method, stored))

    def select(
        self, experiment: str, variant: str | None = None, method: str | None = None
    ) -> list[RepeatedRuns]:
        """Return an experiment's rows, or only those of one variant or one method."""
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
        """Return the rows that `select` does, and raise `NoRuns` if there are none."""
        if rows := self.select(experiment, variant, method):
            return rows
        name = "/".join(part for part in (experiment, variant, method) if part)
        raise NoRuns(f"no stored runs of {name}")

    def one(self, experiment: str, variant: str, method: str) -> RepeatedRuns:
        """Return the one row with these names, or raise `NoRuns`."""
        return self.require(experiment, variant, method)[0]


def _natural_order(name: str) -> list[Any]:
    """Return a key by which numbers sort as numbers, so that tables_5 comes before tables_10."""
    key = []
    for part in name.split("/"):
        pieces = [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", part)]
        key.append((pieces, part))  # the spelling keeps a1 apart from a01
    return key
