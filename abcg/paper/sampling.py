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
from abcg.models.normal import bulk_mean
from abcg.paper.problems import PaperProblem, make_problem
from abcg.runs import run_seed
from abcg.studies.sampling import measure_distances

Options = dict[str, Any]

PRIOR_DRAWS = 4000  # stored with a run whose figure shows the prior
# The groups of the scaling experiment are exchangeable, and 10,000 would take 80 MB a run.
MOST_GROUPS_STORED = 100


def sample(
    seed: int,
    problem: Options,
    method: str,
    options: Options,
    scored: int = 0,
    table_size: int | None = None,
    **files: Path,
) -> dict[str, xr.DataTree | xr.Dataset]:
    """Make one run of a method, and `scored` repeats of its posterior-predictive distance.

    `problem` and `files` are the arguments of `make_problem`, and `options` those of the sampler.
    `table_size` is only recorded: it pairs a rejection run with the ABC-Gibbs run of equal cost.
    """
    built = make_problem(problem, **files)
    tree = _fit(_model_to_fit(built, problem["name"], method), method, seed, **options)
    outputs: dict[str, xr.DataTree | xr.Dataset] = {"samples": tree}
    if scored:
        outputs["distances"] = measure_distances(built.model, tree, scored, seed)

    if built.truth:
        tree["truth"] = _truth(built, tree)
    if built.prior:
        tree["prior"] = _prior(built, run_seed(seed, "prior"))
    if problem["name"] == "normal":
        for group in ("posterior", "sample_stats", "truth"):
            kept = {"group": slice(MOST_GROUPS_STORED)}
            tree[group] = tree[group].to_dataset().isel(kept, missing_dims="ignore")
    if built.stand_in:
        tree.attrs["stand_in"] = 1
    if table_size:
        tree.attrs["table_size"] = table_size
    return outputs


def sample_sweep(
    seed: int, problem: Options, method: str, options: Options, repeats: int, table_size: int
) -> xr.DataTree:
    """Make all the repeats of one point of figure 7, as one run.

    Only θ₁ is kept, since a chain can be 400,000 draws long.
    """
    # The repeats of ABC-Gibbs advance side by side, as the groups of one model. Those of
    # rejection are the chains of one fit, which spares each of them a fit's overhead.
    has_plate = method == "gibbs"
    built = make_problem(problem, repeats=repeats if has_plate else None)

    @built.model.derived(per="repeat" if has_plate else None)
    def theta_1(theta: np.ndarray) -> np.ndarray:
        return theta[..., 0]

    options = options | {"store": ["theta_1"]}
    if has_plate:
        tree = _fit(built.model, method, seed, **options)
    else:
        tree = _chains_as_repeats(_fit(built.model, method, seed, chains=repeats, **options))
    theta = np.asarray(built.truth["theta"])
    tree["truth"] = xr.Dataset({"theta": ("theta_dim_0", theta), "theta_1": theta[0]})
    tree.attrs["table_size"] = table_size
    return tree


def write_normalisers(
    path: Path, problem: Options, *, simulations: int, seed: int, **files: Path
) -> None:
    """Store q and q′ of each MA(2) series, which all the runs on those series then share."""
    quantiles = normalising_quantiles(make_problem(problem, **files).model, simulations, seed)
    atomic_write(path, json.dumps(quantiles.tolist()).encode())


def _model_to_fit(problem: PaperProblem, name: str, method: str) -> Model:
    """Return a problem's model in the form in which a method gets it."""
    model = problem.gibbs_model if method == "gibbs" and problem.gibbs_model else problem.model
    if name == "ma2" and method == "surrogate":
        # It learns from the series themselves, with neither the summaries nor the exact density.
        model.nodes["x"] = replace(
            model.nodes["x"], summary=None, summary_for={}, overall=None, log_density=None
        )
    if name == "normal" and method != "surrogate":
        model.nodes["x"] = replace(model.nodes["x"], summary=bulk_mean())
    return model


def _fit(model: Model, method: str, seed: int, **options: Any) -> xr.DataTree:
    """Fit by one of the paper's methods: by default one chain with no checks, as the paper did."""
    options = {"chains": 1, "seed": seed, "check": False} | options
    if method in ("rejection", "smc"):
        return getattr(abcg, method)(model, **options)
    tolerance = options.pop("tolerance", None)
    if tolerance:
        options["steps"] = dict.fromkeys(("theta_1", "theta_2"), Tolerance(tolerance))
    if method == "exact":
        return _fit_exactly(model, **options)
    if method in ("regression", "surrogate"):
        options["step"] = method
        return abcg.gibbs(model, **options)
    return abcg.gibbs(model, step="best", learn_summaries=False, **options)


def _fit_exactly(model: Model, draws: int, thinning: int = 1, **options: Any) -> xr.DataTree:
    """Sample on the exact likelihood, and keep so many `draws` of each chain, `thinning` apart."""
    tree = abcg.gibbs(model, likelihood="exact", draws=draws * thinning, **options)
    for group in ("posterior", "sample_stats"):
        kept = tree[group].to_dataset().isel(draw=slice(thinning - 1, None, thinning))
        tree[group] = kept.assign_coords(draw=np.arange(draws))
    return tree


def _truth(problem: PaperProblem, tree: xr.DataTree) -> xr.Dataset:
    """Return the values that made the data, laid out like one draw of the posterior."""
    draw = tree["posterior"].to_dataset().isel(chain=0, draw=0, drop=True)
    return xr.Dataset(
        {name: draw[name].copy(data=np.asarray(value)) for name, value in problem.truth.items()}
    )


def _prior(problem: PaperProblem, seed: int) -> xr.Dataset:
    """Draw from the prior those quantities that the problem's figure shows."""
    simulator = Simulator(problem.model)
    with np.errstate(all="ignore"):
        values = simulator.prior(generator(seed), PRIOR_DRAWS)
        draws = {name: simulator.value(name, values)[None] for name in problem.prior}
    return dataset(simulator, draws)


def _chains_as_repeats(tree: xr.DataTree) -> xr.DataTree:
    """Lay independent chains out as one chain on the plate `repeat`, like a run of ABC-Gibbs."""
    observed = tree["observed_data"].to_dataset()
    groups = {"/": xr.Dataset(attrs=tree.attrs), "observed_data": observed}
    for name in ("posterior", "sample_stats"):
        by_repeat = tree[name].to_dataset().rename(chain="repeat").expand_dims(chain=[0])
        groups[name] = by_repeat.transpose(..., "repeat")
    return xr.DataTree.from_dict(groups)
