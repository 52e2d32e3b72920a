"""The log likelihood of each group or row at a run's draws, from which models are compared."""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.graph import crossing
from abcg.graph.fixed import holding
from abcg.graph.labelled import dataset, posterior_rows
from abcg.graph.model import Model
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference.fitting import POINTWISE
from abcg.inference.marginal import Marginal, own_parameters
from abcg.likelihood import stored
from abcg.likelihood.exact import find_exact
from abcg.likelihood.protocol import BoundLikelihood
from abcg.likelihood.trained import Trained
from abcg.samplers.reuse import restored
from abcg.tracing.calls import some_rows, thinned

# Terms of the likelihood. Beyond the first, draws are left out; up to the second, points are added.
MOST_TERMS, SPARE_TERMS = 3e8, 1e8
FEWEST_DRAWS, POINTS = 400, (24, 128)
FOR_THE_ERROR, CONFIRMING, CELLS_AT_ONCE = 100, 200, 300_000  # draws, simulated groups, and values


class Scorer(NamedTuple):
    node: Node
    bound: BoundLikelihood
    trained: Trained | None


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
        group, by_plate = xr.Dataset(), dict[str, list[Scorer]]()
        for own in scorers:
            if per == "group" and own.node.plate:
                by_plate.setdefault(own.node.plate, []).append(own)
            else:
                group[own.node.name] = _by_row(simulator.by_row, own, values, chains)
        for plate, members in by_plate.items():
            name, by_group = "_".join(m.node.name for m in members), partial(_by_group, members)
            sizes = sum(crossing.summed(own.node, own.bound.sizes[None]) for own in members)
            cells = int(np.sum(sizes))
            if free := own_parameters(simulator, plate):
                marginal = Marginal(rng, simulator, free, by_group, cells, posterior)
                found = marginal(rng, values, points)
            else:
                found = _in_chunks(by_group, cells, values)
            laid_out = dataset(
                simulator, {name: found.reshape(chains, len(kept), -1)}, plates={name: plate}
            )
            group = group.merge(laid_out.isel({plate: np.flatnonzero(sizes)}))
        few = thinned(rng, posterior, FOR_THE_ERROR)[1]
        variance = sum(_variance(simulator, own.trained, few) for own in scorers if own.trained)
    summaries = [own.trained.table(simulator) for own in scorers if own.trained]
    group.attrs = {
        "per": "group" if by_plate else "row",
        "error": float(np.sqrt(variance)),
        "data_sha256": _digest([simulator.known[own.node.name][0] for own in scorers]),
        "summaries_sha256": _digest([table.data for table in summaries if table.summarised]),
    }
    result = run.copy()
    result["log_likelihood"] = group.assign_coords(chain=np.arange(chains), draw=kept)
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
            if node.name in earlier:
                trained = restored(
                    rng, earlier[node.name], simulator, node, few, repeat=False
                ).trained
                found.append(Scorer(node, trained.likelihood.bind(simulator), trained))
                continue
            traced = find_exact(rng, simulator, node, few)
            traced.confirmed(rng, simulator, few, CONFIRMING)
            found.append(Scorer(node, traced.bind(simulator), None))
        except (Untraceable, Unsuitable) as reason:
            raise AbcgError(
                f"the run holds no likelihood of '{node.name}', and there is no exact one: "
                f"{reason}. Fit it again with likelihood='learned'"
            ) from None
    return found


def _by_row(simulator: Simulator, scorer: Scorer, values: Values, chains: int) -> xr.DataArray:
    """Only the rows that hold data, numbered as in the table, or else group by group."""
    node = simulator.nodes[scorer.node.name]
    found = _in_chunks(scorer.bound.by_row, scorer.bound.sizes.sum(), values)
    present = (found != 0).any(axis=0)
    numbers = np.flatnonzero(present)
    if node.rows is not None and node.rows.shape == present.shape:
        present = (
            np.isfinite(simulator.known[node.name][0])
            .reshape(len(present), -1, present.shape[1])
            .any(axis=1)
        )
        numbers = node.rows[present]
    dim = (
        "row"
        if len(simulator.of_kind("observed")) == 1 and node.name != "row"
        else f"{node.name}_row"
    )
    each = found[:, present].reshape(chains, -1, len(numbers))
    return xr.DataArray(each, {dim: numbers}, ("chain", "draw", dim)).sortby(dim)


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
