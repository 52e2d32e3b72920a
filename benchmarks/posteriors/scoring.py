"""How far a run is from the exact posterior, in that posterior's sds.

Every parameter is scored on its own scale. All have a finite posterior variance: even under the
Cauchy priors of `schools` and `ma2`, the likelihood makes the tails light enough.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from abcg.checks.convergence import diagnostics
from benchmarks.posteriors.models import EVERY_MODEL
from benchmarks.posteriors.references import reference

LOOSER = ("gk", "ma2")
GROUP_ERROR, GROUP_SD, LEAST_ESS = 0.3, 0.10, 400


def tolerances(name: str) -> tuple[float, float]:
    """The targets for shared and population parameters: of a mean, and of an sd."""
    return (0.5, 0.25) if name in LOOSER else (0.3, 0.15)


@dataclass(frozen=True)
class Score:
    """`frame` has a row for each scalar. Its `shared` ones include the population's parameters.

    `error` is the signed error of the mean, and `estimate` the run's own opinion of its size.
    """

    name: str
    frame: pd.DataFrame

    @property
    def shared(self) -> pd.DataFrame:
        return self.frame[self.frame["shared"]]

    @property
    def groups(self) -> pd.DataFrame:
        return self.frame[~self.frame["shared"]]

    @property
    def worst_parameter(self) -> str:
        return self.shared["error"].abs().idxmax()

    @property
    def worst_error(self) -> float:
        return abs(self.shared["error"][self.worst_parameter])

    @property
    def worst_sd_parameter(self) -> str:
        return (self.shared["sd_ratio"] - 1).abs().idxmax()

    @property
    def worst_sd_ratio(self) -> float:
        return self.shared["sd_ratio"][self.worst_sd_parameter]

    @property
    def group_error(self) -> float:
        return np.sqrt(np.mean(self.groups["error"] ** 2))

    @property
    def group_sd_ratio(self) -> float:
        return self.groups["sd_ratio"].mean()

    @property
    def least_ess(self) -> float:
        return self.shared["ess"].fillna(0).min()

    @property
    def accurate(self) -> bool:
        """Whether its means and sds are all within their targets."""
        mean, sd = tolerances(self.name)
        shared = self.worst_error <= mean and abs(self.worst_sd_ratio - 1) <= sd
        return (
            shared and self.group_error <= GROUP_ERROR and abs(self.group_sd_ratio - 1) <= GROUP_SD
        )

    def __str__(self) -> str:
        groups = f"groups {self.group_error:.2f} sds off, sd × {self.group_sd_ratio:.2f}; "
        return (
            f"{self.name}: mean {self.worst_error:.2f} sds off ({self.worst_parameter}), "
            f"sd × {self.worst_sd_ratio:.2f} ({self.worst_sd_parameter}); "
            f"{groups * bool(len(self.groups))}"
            f"ESS {self.least_ess:.0f}"
        )


def score(name: str, run: xr.DataTree) -> Score:
    return score_draws(name, run["posterior"], run.children.get("surrogate_error", {}))


def score_draws(name: str, draws: Mapping, estimates: Mapping) -> Score:
    return against(name, EVERY_MODEL[name]().nodes, reference(name), draws, estimates)


def against(name: str, nodes: Mapping, truth: Mapping, draws: Mapping, estimates: Mapping) -> Score:
    """`draws` are shaped like the `truth`, but for the numbers of chains and draws."""
    frames = []
    for parameter, exact in truth.items():
        ours, shape = np.asarray(draws[parameter], dtype=float), exact.shape[2:]
        if ours.shape[2:] != shape:
            raise ValueError(f"{parameter} has shape {ours.shape[2:]}, not {shape}")
        ours = np.moveaxis(ours.reshape(*ours.shape[:2], -1), -1, 0)
        exact = exact.reshape(-1, len(ours))
        estimate = estimates.get(parameter, np.nan)
        columns = {
            "shared": nodes[parameter].plate is None,
            "mean": ours.mean(axis=(1, 2)),
            "sd": ours.std(axis=(1, 2)),
            "exact_mean": exact.mean(axis=0),
            "exact_sd": exact.std(axis=0),
            "ess": diagnostics(ours)[0],
            "estimate": np.broadcast_to(estimate, shape).ravel(),
        }
        labels = [f"{parameter}{list(index) or ''}" for index in np.ndindex(shape)]
        frames.append(pd.DataFrame(columns, index=labels))
    frame = pd.concat(frames)
    frame["error"] = ((frame["mean"] - frame["exact_mean"]) / frame["exact_sd"]).fillna(np.inf)
    frame["sd_ratio"] = (frame["sd"] / frame["exact_sd"]).fillna(np.inf)
    return Score(name, frame)
