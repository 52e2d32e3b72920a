"""What a worker does for one run of the paper: sample, score, and add what the figures need."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import abcg
from abcg.abc.steps.tolerance import Tolerance
from abcg.graph.labelled import dataset
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.io.files import atomic_write
from abcg.models.ma2 import normalising_quantiles
from abcg.paper.problems import PaperProblem, make_problem
from abcg.runs import run_seed
from abcg.studies.sampling import measure_distances

Options = dict[str, Any]

PRIOR_DRAWS = 4000
# The groups of the scaling experiment are exchangeable, and 10,000 would take 80 MB a run.
MOST_GROUPS_STORED = 100
_COUNTS = ("simulations", "latent_simulations", "non_finite_simulations")


def sample(
    seed: int,
    problem: Options,
    method: str,
    options: Options,
    scored: int = 0,
    table_size: int | None = None,
    **files: Path,
) -> dict[str, xr.DataTree | xr.Dataset]:
    """One run, and `scored` repeats of its posterior-predictive distance.

    `table_size` is only recorded: it pairs a rejection run with the ABC-Gibbs run of equal cost.
    """
    made = make_problem(problem, **files)
    model = made.gibbs_model if method == "gibbs" and made.gibbs_model else made.model
    if method == "surrogate" and problem["name"] == "ma2":
        # It learns from the series themselves, with neither the summaries nor the exact density.
        model.nodes["x"] = replace(
            model.nodes["x"], summary=None, summary_for={}, overall=None, log_density=None
        )
    tree = _fit(model, method, seed, **options)
    outputs: dict[str, xr.DataTree | xr.Dataset] = {"samples": tree}
    if scored:
        outputs["distances"] = measure_distances(made.model, tree, scored, seed)

    if made.truth:
        tree["truth"] = _truth(made, tree)
    if made.prior:
        tree["prior"] = _prior(made, run_seed(seed, "prior"))
    if problem["name"] == "normal":
        for group in ("posterior", "sample_stats", "truth"):
            kept = {"group": slice(MOST_GROUPS_STORED)}
            tree[group] = tree[group].to_dataset().isel(kept, missing_dims="ignore")
    if made.stand_in:
        tree.attrs["stand_in"] = 1
    if table_size:
        tree.attrs["table_size"] = table_size
    return outputs


def sample_sweep(
    seed: int, problem: Options, method: str, options: Options, repeats: int, table_size: int
) -> xr.DataTree:
    """All repeats of one point of figure 7. Only θ₁ is kept: a chain can be 400,000 draws long."""
    together = method == "gibbs"
    made = make_problem(problem, repeats=repeats if together else None)

    @made.model.derived(per="repeat" if together else None)
    def theta_1(theta: np.ndarray) -> np.ndarray:
        return theta[..., 0]

    options = options | {"store": ["theta_1"]}
    if together:
        tree = _fit(made.model, method, seed, **options)
    else:
        seeds = (run_seed(seed, f"repeat_{number}") for number in range(repeats))
        tree = _concatenated([_fit(made.model, method, each, **options) for each in seeds], seed)
    theta = np.asarray(made.truth["theta"])
    tree["truth"] = xr.Dataset({"theta": ("theta_dim_0", theta), "theta_1": theta[0]})
    tree.attrs["table_size"] = table_size
    return tree


def write_normalisers(
    path: Path, problem: Options, *, simulations: int, seed: int, **files: Path
) -> None:
    """Store q and q′ of each MA(2) series, which all the runs on those series then share."""
    quantiles = normalising_quantiles(make_problem(problem, **files).model, simulations, seed)
    atomic_write(path, json.dumps(quantiles.tolist()).encode())


def _fit(model: Model, method: str, seed: int, **options: Any) -> xr.DataTree:
    """The paper's runs are single chains with no diagnostics, so that they spend what it did."""
    options = {"chains": 1, "seed": seed, "check": False} | options
    if method in ("rejection", "smc"):
        return getattr(abcg, method)(model, **options)
    if tolerance := options.pop("tolerance", None):
        options["steps"] = dict.fromkeys(("theta_1", "theta_2"), Tolerance(tolerance))
    if method == "exact":
        return abcg.gibbs(model, likelihood="exact", **options)
    if method in ("regression", "surrogate"):
        options["step"] = method
        return abcg.gibbs(model, **options)
    return abcg.gibbs(model, step="best", learn_summaries=False, **options)


def _truth(problem: PaperProblem, tree: xr.DataTree) -> xr.Dataset:
    draw = tree["posterior"].to_dataset().isel(chain=0, draw=0, drop=True)
    return xr.Dataset(
        {name: draw[name].copy(data=np.asarray(value)) for name, value in problem.truth.items()}
    )


def _prior(problem: PaperProblem, seed: int) -> xr.Dataset:
    simulator = Simulator(problem.model)
    with np.errstate(all="ignore"):
        values = simulator.prior(generator(seed), PRIOR_DRAWS)
        draws = {name: simulator.value(name, values)[None] for name in problem.prior}
    return dataset(simulator, draws)


def _concatenated(trees: list[xr.DataTree], seed: int) -> xr.DataTree:
    """Independent runs as one, laid out like those of ABC-Gibbs on the plate `repeat`."""
    attrs = trees[0].attrs | {name: sum(tree.attrs[name] for tree in trees) for name in _COUNTS}
    attrs["seed"] = str(seed)
    groups = {"/": xr.Dataset(attrs=attrs), "observed_data": trees[0]["observed_data"].to_dataset()}
    for name in ("posterior", "sample_stats"):
        joined = xr.concat([tree[name].to_dataset() for tree in trees], "repeat")
        groups[name] = joined.assign_coords(repeat=range(len(trees))).transpose(..., "repeat")
    groups["posterior"].attrs = attrs
    return xr.DataTree.from_dict(groups)
