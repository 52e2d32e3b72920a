"""The log likelihood of each group or row at a run's draws, from which models are compared."""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abcg.analysis import leave_one_out, matching, measures
from abcg.analysis.marginal import Marginal, own_parameters
from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.fitting import choice
from abcg.graph import crossing
from abcg.graph.fixed import holding
from abcg.graph.labelled import dataset, posterior_rows
from abcg.graph.model import Model
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference import same_model
from abcg.inference.streams import POINTWISE
from abcg.likelihood import drawing, stored
from abcg.likelihood.protocol import BoundLikelihood
from abcg.likelihood.trained import Trained
from abcg.tracing.rows import some_rows, thinned

# Terms of the likelihood. Beyond the first, draws are left out; up to the second, points are added.
MOST_TERMS, SPARE_TERMS = 3e8, 1e8
FEWEST_DRAWS, POINTS = 400, (24, 128)
FOR_THE_ERROR, CONFIRMING, CELLS_AT_ONCE = 100, 200, 300_000  # draws, draws, and values
MOST_SETS = 200  # of simulated data, that show whether a likelihood is a density


class Scorer(NamedTuple):
    """An observed node, and its likelihood at the data."""

    node: Node
    bound: BoundLikelihood
    trained: Trained | None


class Units(NamedTuple):
    """Groups or rows that can be left out one at a time: one variable of a log likelihood."""

    at_posterior: xr.DataArray  # (chain, draw, units)
    places: matching.UnitLocations
    at: Callable[[Values], Array]  # (draws, units), given draws of every parameter


def log_likelihood(
    run: xr.DataTree, model: Model, *, per: Literal["group", "row"] = "group"
) -> xr.DataTree:
    """The run with ArviZ's group ``log_likelihood``, for ``compare``.

    With ``per="group"``, each group's own parameters are integrated out, so a model is judged by
    how well it predicts a new group. With ``"row"`` they are not, and it is judged on a new row of
    a known group. Data that have no groups are always taken by row.
    """
    if "posterior" not in getattr(run, "children", ()) or not isinstance(model, Model):
        raise AbcgError("log_likelihood needs a run and then its model: log_likelihood(run, model)")
    if per not in ("group", "row"):
        raise AbcgError(f"per must be 'group' or 'row', not {per!r}")
    fixed = json.loads(run.attrs.get("settings", "{}")).get("fixed")
    simulator = Simulator(holding(model, fixed, as_data=False))
    _require_its_data(run, simulator)
    plates = {node.plate for node in simulator.of_kind("observed") if per == "group"}
    redrawn = [node for plate in plates for node in own_parameters(simulator, plate)]
    same_model.require(run, simulator, redrawn)
    rng = generator(int(run.attrs.get("seed", 0)), POINTWISE)
    posterior = simulator.known | posterior_rows(simulator, run)
    chains, length = (run["posterior"].sizes[dim] for dim in ("chain", "draw"))
    with simulator.executor.recording():
        scorers = _scorers(rng, run, simulator, posterior)
        cost = sum(own.bound.cost for own in scorers)
        affordable = max(FEWEST_DRAWS, MOST_TERMS / cost / (POINTS[0] if per == "group" else 1))
        kept = np.arange(0, length, max(1, int(chains * length // affordable)))
        values = some_rows(posterior, (kept + length * np.arange(chains)[:, None]).ravel())
        points = int(np.clip(SPARE_TERMS / (cost * chains * len(kept)), *POINTS))
        units: dict[str, Units] = {}
        by_plate: dict[str, list[Scorer]] = {}
        table = None if model._frame is None else model._frame.table
        for scorer in scorers:
            if per == "group" and scorer.node.plate:
                by_plate.setdefault(scorer.node.plate, []).append(scorer)
            else:
                units[scorer.node.name] = _rows(simulator.by_row, scorer, values, chains, table)
        for members in by_plate.values():
            groups = _groups(rng, simulator, members, posterior, values, chains, points)
            units[str(groups.at_posterior.name)] = groups
        group = xr.Dataset({name: part.at_posterior for name, part in units.items()})
        few = thinned(rng, posterior, FOR_THE_ERROR)[1]
        variance = sum(_variance(simulator, own.trained, few) for own in scorers if own.trained)
        measured = _measures(rng, simulator, scorers, posterior)
        record = matching.as_dataset([u.places for u in units.values()], [*simulator.readers])
        # A learned likelihood holds only near the posterior; held values are data of another kind.
        exact = not any(scorer.trained for scorer in scorers)
        all_data = len(run["observed_data"].data_vars) == len(scorers)
        if exact and all_data and same_model.has_the_priors(run, simulator):
            record["elpd"] = "unit", _from_prior(rng, simulator, [*units.values()], group, cost)
    summaries = [own.trained.table(simulator) for own in scorers if own.trained]
    group.attrs = {
        "per": "group" if by_plate else "row",
        "error": float(np.sqrt(variance)),
        "data_sha256": _digest([simulator.known[own.node.name][0] for own in scorers]),
        "summaries_sha256": _digest([table.data for table in summaries if table.summarised]),
        "measures": json.dumps(measured),
    }
    result = run.copy()
    result["log_likelihood"] = group.assign_coords(chain=np.arange(chains), draw=kept)
    result[matching.GROUP] = record
    return result


def _require_its_data(run: xr.DataTree, simulator: Simulator) -> None:
    for node in simulator.of_kind("observed"):
        stored_data, own = run["observed_data"].data_vars.get(node.name), simulator.known[node.name]
        if stored_data is None or not np.array_equal(stored_data.values.ravel(), own.ravel(), True):
            raise AbcgError(
                f"the run was not fitted to this model's data '{node.name}'; give the model that "
                "it was fitted with"
            )


def _scorers(
    rng: np.random.Generator, run: xr.DataTree, simulator: Simulator, posterior: Values
) -> list[Scorer]:
    """The likelihood that the run holds, or else the exact one."""
    earlier, found, few = stored.of_run(run), [], thinned(rng, posterior, CONFIRMING)[1]
    for node in simulator.of_kind("observed"):
        try:
            held = earlier.get(node.name)
            chosen = choice.of_a_run(rng, simulator, node, held, few, fitted_model=True)
            if chosen.bound is None:
                raise Untraceable("the one that it holds does not serve these data")
        except (Untraceable, Unsuitable) as reason:
            raise AbcgError(
                f"the run holds no likelihood of '{node.name}', and there is no exact one: "
                f"{reason}. Fit it again with likelihood='learned'"
            ) from None
        found.append(Scorer(node, chosen.bound, chosen.earlier.trained if chosen.earlier else None))
    return found


def _rows(
    simulator: Simulator, scorer: Scorer, values: Values, chains: int, table: pd.DataFrame | None
) -> Units:
    """The rows that hold data, numbered as in the table, or else group by group."""
    node = simulator.nodes[scorer.node.name]
    by_row = partial(_in_chunks, scorer.bound.by_row, scorer.bound.sizes.sum())
    found = by_row(values)
    present = (found != 0).any(axis=0)
    numbers = np.flatnonzero(present)
    rows_of_table = None
    if table is not None and node.rows is not None and node.rows.shape == present.shape:
        finite = np.isfinite(simulator.known[node.name][0])
        present = finite.reshape(len(present), -1, present.shape[1]).any(axis=1)
        numbers = node.rows[present]
        rows_of_table = table.iloc[np.sort(numbers)]
    lines, rows = (index[np.argsort(numbers)] for index in np.nonzero(present))
    if scorer.node.crossed:
        groups, positions = (index[lines] for index in crossing.inside(scorer.node))
    elif present.shape[1] == node.shape[-1]:
        groups, positions = lines, rows
    else:  # a summary, or a matrix whose rows are on its first axis
        groups, positions = lines, np.full(len(lines), matching.WHOLE)
    alone = len(simulator.of_kind("observed")) == 1 and node.name != "row"
    dim = "row" if alone else f"{node.name}_row"
    by_chain = found[:, lines, rows].reshape(chains, -1, len(numbers))
    return Units(
        xr.DataArray(by_chain, {dim: np.sort(numbers)}, ("chain", "draw", dim)),
        matching.UnitLocations(groups, positions, rows_of_table),
        lambda draws: by_row(draws)[:, lines, rows],
    )


def _groups(
    rng: np.random.Generator,
    simulator: Simulator,
    members: list[Scorer],
    posterior: Values,
    values: Values,
    chains: int,
    points: int,
) -> Units:
    """The groups of one plate that hold data, each with its parameters integrated out."""
    plate = str(members[0].node.plate)
    name = "_".join(member.node.name for member in members)
    sizes = sum(crossing.summed(member.node, member.bound.sizes[None]) for member in members)
    cells = int(np.sum(sizes))
    by_group = partial(_by_group, members)
    if free := own_parameters(simulator, plate):
        found = Marginal(rng, simulator, free, by_group, cells, posterior)(rng, values, points)
    else:
        found = _in_chunks(by_group, cells, values)
    by_chain = found.reshape(chains, -1, found.shape[1])
    laid_out = dataset(simulator, {name: by_chain}, plates={name: plate})
    groups = np.flatnonzero(sizes)
    return Units(
        laid_out[name].isel({plate: groups}),
        matching.UnitLocations(groups, np.full(len(groups), matching.WHOLE)),
        lambda draws: _in_chunks(by_group, cells, draws)[:, groups],
    )


def _measures(
    rng: np.random.Generator, simulator: Simulator, scorers: list[Scorer], posterior: Values
) -> dict[str, measures.Measure]:
    """Whether each response has a density or a probability, by draws from its likelihood."""
    found: dict[str, measures.Measure] = {}
    for node, bound, trained in scorers:
        if trained and trained.likelihood.rows.summarised:
            continue
        wanted = min(MOST_SETS, 1 + int(measures.VALUES // bound.sizes.sum()))
        sets, values = thinned(rng, posterior, wanted)
        with np.errstate(all="ignore"):
            if trained:
                simulated = drawing.data_sets(rng, trained.likelihood, simulator, values)
            else:
                simulated = simulator.draw(node, rng, sets, values)
        names = node.responses or [node.name]
        found |= measures.of_responses(names, simulator.known[node.name][0], simulated)
    return found


def _from_prior(
    rng: np.random.Generator,
    simulator: Simulator,
    units: list[Units],
    group: xr.Dataset,
    cost: float,
) -> Array:
    """The score of each unit for which the prior's draws serve where the posterior's do not."""
    terms = leave_one_out.by_unit(group)
    elpd = np.full(len(terms), np.nan)
    most_draws = leave_one_out.prior_draws_within(cost)
    enough = terms[0].size >= leave_one_out.FEWEST_DRAWS
    if not (most_draws and enough and np.isfinite(terms).all()):
        return elpd

    def at_prior(count: int) -> Array:
        with np.errstate(all="ignore"):
            draws = simulator.prior(rng, count)
            return np.hstack([part.at(draws) for part in units])

    if len(unreliable := np.flatnonzero(~leave_one_out.from_posterior(terms).reliable)):
        elpd[unreliable] = leave_one_out.from_prior(at_prior, unreliable, most_draws)
    return elpd


def _by_group(scorers: list[Scorer], values: Values) -> Array:
    return np.asarray(sum(crossing.summed(own.node, own.bound(values)) for own in scorers))


def _in_chunks(function: Callable[[Values], Array], cells: int, values: Values) -> Array:
    count, step = max(map(len, values.values())), max(1, CELLS_AT_ONCE // cells)
    chunks = [np.arange(start, min(start + step, count)) for start in range(0, count, step)]
    found = [function(some_rows(values, chunk)) for chunk in chunks]
    # Data that depend on no parameter give one row.
    return np.concatenate(
        [np.broadcast_to(f, (len(c), *f.shape[1:])) for f, c in zip(found, chunks, strict=True)]
    )


def _variance(simulator: Simulator, trained: Trained, values: Values) -> float:
    """Of the total log likelihood, through the learning of it."""
    totals = [change.sum(axis=1).mean() for change in trained.changes(simulator, values)]
    return trained.inflation * float(np.square(totals).sum()) / max(len(totals), 1)


def _digest(arrays: list[Array]) -> str:
    """Of the values of each group, in whatever order the groups and their rows come."""
    groups = [np.sort(own[np.isfinite(own)] + 0.0) for array in arrays for own in array]
    digests = sorted(
        hashlib.sha256(own.astype("<f8").tobytes()).digest() for own in groups if own.size
    )
    return hashlib.sha256(b"".join(digests)).hexdigest() if arrays else ""
