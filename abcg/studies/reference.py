"""How far a run's posterior lies from that of a `reference` run on the same data.

The measure is the Wasserstein distance between the two marginals of each scalar, in the reference's
standard deviations. It is never quite zero: n independent draws of a Normal posterior lie about
1.3 / √n from it.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.wording import first_few
from abcg.io import store
from abcg.studies.results import Array, RepeatedRuns
from abcg.studies.scalars import Scalar, scalar_draws
from abcg.studies.wasserstein import quantiles, wasserstein

_ROUNDING = 1e-6  # data that differ by less, relative to their size, are the same


@dataclass(frozen=True)
class Reference:
    """The posterior that a study's methods are held against."""

    path: Path
    draws: Mapping[Scalar, Array]
    variables: Collection[str]
    observed: Mapping[str, Array]  # the data that it was fitted to, if its file has them

    @staticmethod
    @lru_cache(maxsize=4)
    def at(path: Path) -> "Reference":
        """Read a reference from a file in ArviZ's layout, which need not be abcg's."""
        try:
            run = store.load(path)
        except AbcgError as error:
            raise AbcgError(f"reference: {error}") from None
        if "posterior" not in run.children:
            raise AbcgError(f"reference: {path} has no posterior. Give a run that a fit stored")
        names = [str(name) for name in run["posterior"].data_vars]
        return Reference(path, dict(scalar_draws(run)), names, _observed(run))

    def require_to_suit(self, observed: Mapping[str, Array], nodes: Collection[str]) -> None:
        """Refuse a model with other data, or with none of the reference's parameters."""
        if set(nodes).isdisjoint(self.variables):
            raise AbcgError(
                f"reference: {self.path.name} has draws of {first_few(self.variables)}, and the "
                "model has no such parameter. Give a run of this model"
            )
        for name in observed.keys() & self.observed.keys():
            # Sorted, since another model or program may lay the same values out in another way.
            ours, theirs = (
                np.sort(x[np.isfinite(x)]) for x in (observed[name], self.observed[name])
            )
            if ours.shape != theirs.shape or not np.allclose(ours, theirs, _ROUNDING, 0):
                raise AbcgError(
                    f"reference: {self.path.name} was fitted to other values of '{name}'. Give a "
                    "run of the study's own data"
                )

    def distances(self, runs: RepeatedRuns) -> dict[Scalar, Array]:
        """Return the distance of each run, for each scalar that the reference has too."""
        by_run: dict[Scalar, list[float]] = {}
        for stored in runs.runs:
            run = stored.tree()
            self.require_to_suit(_observed(run), [*map(str, run["posterior"].data_vars)])
            for scalar, distance in self._distances_of(run):
                by_run.setdefault(scalar, []).append(distance)
        return {scalar: np.array(values) for scalar, values in by_run.items()}

    def _distances_of(self, run: xr.DataTree) -> Iterator[tuple[Scalar, float]]:
        for scalar, draws in scalar_draws(run):
            target = self.draws.get(scalar)
            if target is not None and np.ptp(target) > 0:  # a constant has no sd to measure in
                yield scalar, float(wasserstein(draws, quantiles(target)) / target.std())


def _observed(run: xr.DataTree) -> dict[str, Array]:
    if "observed_data" not in run.children:
        return {}
    variables = run["observed_data"].data_vars.items()
    return {str(name): data.values for name, data in variables if data.dtype.kind in "biuf"}
