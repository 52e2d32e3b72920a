"""The log likelihood of each group or row at a run's draws, from which models are compared.

``log_likelihood`` finds each observed node's likelihood, and has ``units`` score the data with it.
Beside the scores it stores what ``compare`` must know of them: where each unit lies in the data,
the error of a learned or filtered likelihood, and whether it is a density.
"""

import hashlib
import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abcg.analysis import filter_noise, leave_one_out, matching, measures, tied_rows
from abcg.analysis.marginal import local_parameters
from abcg.analysis.units import Scorer, Units, of_groups, of_rows
from abcg.errors import AbcgError, Unsuitable, Untraceable
from abcg.fitting import choice
from abcg.graph.fixed import holding
from abcg.graph.labelled import posterior_rows
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.inference import same_model
from abcg.inference.streams import POINTWISE
from abcg.likelihood import drawing, stored
from abcg.likelihood.exact.series.left_out import with_later_rows
from abcg.likelihood.protocol import LeavingOut
from abcg.tracing.rows import some_rows, thinned


@dataclass(frozen=True)
class PointwiseEffort:
    """How much is spent on a log likelihood. Costs are in values of a normal density."""

    most_cost: float = 3e8  # beyond which the run's draws are thinned
    fewest_draws: int = 400  # that are kept, whatever they cost
    spare_cost: float = 1e8  # up to which each draw gets more points
    fewest_points: int = 24  # with which a group's parameters are integrated out, at each draw
    most_points: int = 128
    confirming_draws: int = 200  # at which an exact likelihood is confirmed
    error_draws: int = 100  # at which a learned likelihood's error is measured
    most_data_sets: int = 200  # simulated, which show whether a likelihood is a density


EFFORT = PointwiseEffort()


def log_likelihood(
    run: xr.DataTree, model: Model, *, per: Literal["group", "row"] = "group"
) -> xr.DataTree:
    """Return the run with ArviZ's group ``log_likelihood``, for ``compare``.

    With ``per="group"``, each group's own parameters are integrated out, so a model is judged by
    how well it predicts a new group. With ``"row"`` they are not, and it is judged on a new row of
    a known group. Data that have no groups are always taken by row.

    The attribute ``left_out`` says which it was. A row of a series is scored given all the others
    if the likelihood allows that, and else given the earlier ones.
    """
    if "posterior" not in getattr(run, "children", ()) or not isinstance(model, Model):
        raise AbcgError("log_likelihood needs a run and then its model: log_likelihood(run, model)")
    if per not in ("group", "row"):
        raise AbcgError(f"per must be 'group' or 'row', not {per!r}")
    simulator = _simulator_of(run, model, per)
    rng = generator(int(run.attrs.get("seed", 0)), POINTWISE)
    posterior = simulator.known | posterior_rows(simulator, run)
    table = None if model._frame is None else model._frame.table

    with simulator.executor.recording():
        scorers = _scorers(rng, run, simulator, posterior, per)
        cost = sum(scorer.bound.cost for scorer in scorers)
        thinning = _affordable_thinning(run, cost, per)
        score = partial(_units, simulator, posterior, thinning, per, table)
        by_name, noise = _allowing_for_noise(rng, score, scorers)
        given_earlier = None
        if given_the_others := _given_the_others(scorers, per):
            given_earlier = _side_by_side(by_name)
            scorers = given_the_others
            by_name, noise = _allowing_for_noise(rng, score, scorers)
        terms = xr.Dataset({name: part.at_posterior for name, part in by_name.items()})
        error = float(np.hypot(_learning_error(rng, simulator, scorers, posterior), noise))
        measured = _measures(rng, simulator, scorers, posterior)
        parts = list(by_name.values())
        record = matching.as_dataset([part.locations for part in parts], simulator.columns_read)
        if given_earlier is not None:
            record[tied_rows.GIVEN_EARLIER] = ("unit", "chain", "draw"), given_earlier
        if _prior_can_serve(run, simulator, scorers):
            record["elpd"] = "unit", _from_prior(rng, simulator, scorers, parts, terms)

    tables = [scorer.trained.table(simulator) for scorer in scorers if scorer.trained]
    terms.attrs = {
        "per": "group" if any(_is_by_group(scorer, per) for scorer in scorers) else "row",
        "left_out": _what_is_left_out(scorers, per),
        "error": error,
        "data_sha256": _digest([simulator.known[scorer.node.name][0] for scorer in scorers]),
        "summaries_sha256": _digest([rows.data for rows in tables if rows.summarised]),
        "measures": json.dumps(measured),
    }
    result = run.copy()
    chains = np.arange(thinning.chains)
    result["log_likelihood"] = terms.assign_coords(chain=chains, draw=thinning.kept)
    result[matching.GROUP] = record
    return result


class _Thinning(NamedTuple):
    """Which of a run's draws are scored, and how closely."""

    chains: int
    kept: Array  # the draws of each chain
    rows: Array  # the same, among the draws of all the chains one after another
    points: int  # with which a group's parameters are integrated out


def _simulator_of(run: xr.DataTree, model: Model, per: str) -> Simulator:
    """Make the model's simulator as the run had it, and refuse another model or other data."""
    fixed = json.loads(run.attrs.get("settings", "{}")).get("fixed")
    simulator = Simulator(holding(model, fixed, as_data=False))
    observed = simulator.of_kind("observed")
    for node in observed:
        fitted = run["observed_data"].data_vars.get(node.name)
        data = simulator.known[node.name].ravel()
        if fitted is None or not np.array_equal(fitted.values.ravel(), data, equal_nan=True):
            raise AbcgError(
                f"the run was not fitted to this model's data '{node.name}'; give the model that "
                "it was fitted with"
            )
    plates = {node.plate for node in observed} if per == "group" else set()
    redrawn = [node for plate in plates for node in local_parameters(simulator, plate)]
    same_model.require(run, simulator, redrawn)
    return simulator


def _scorers(
    rng: np.random.Generator, run: xr.DataTree, simulator: Simulator, posterior: Values, per: str
) -> list[Scorer]:
    """Find each observed node's likelihood: the one that the run holds, or else one to be read."""
    of_the_run = stored.of_run(run)
    _, few = thinned(rng, posterior, EFFORT.confirming_draws)
    scorers = []
    for node in simulator.of_kind("observed"):
        try:
            held = of_the_run.get(node.name)
            chosen = choice.of_a_run(
                rng, simulator, node, held, few, fitted_model=True, for_scores=True
            )
            if chosen.bound is None:
                raise Untraceable("the one that it holds does not serve these data")
        except (Untraceable, Unsuitable) as reason:
            raise AbcgError(
                f"the run holds no likelihood of '{node.name}', and there is no exact one: "
                f"{reason}. Fit it again with likelihood='learned'"
            ) from None
        trained = chosen.earlier.trained if chosen.earlier else None
        is_averaged = per == "group" and bool(local_parameters(simulator, node.plate))
        bound = filter_noise.for_scores(rng, chosen.bound, few, is_averaged)
        scorer = Scorer(node, bound, trained)
        if not _is_by_group(scorer, per) and not isinstance(bound, LeavingOut):
            likelihood = trained.likelihood if trained else chosen.density
            assert likelihood is not None
            is_tied = tied_rows.depend_on_earlier_rows(
                generator(0), simulator, node, likelihood, chosen.bound, few
            )
            if is_tied:
                both_ways = with_later_rows(rng, simulator, node, likelihood, bound, few)
                scorer = Scorer(
                    node, both_ways or bound, trained, sees_only_earlier_rows=not both_ways
                )
        scorers.append(scorer)
    return scorers


def _affordable_thinning(run: xr.DataTree, cost: float, per: str) -> _Thinning:
    """Choose the draws and the points, given the ``cost`` of one evaluation of all the data."""
    chains = run["posterior"].sizes["chain"]
    length = run["posterior"].sizes["draw"]
    evaluations = EFFORT.fewest_points if per == "group" else 1
    affordable = max(EFFORT.fewest_draws, EFFORT.most_cost / cost / evaluations)
    kept = np.arange(0, length, max(1, int(chains * length // affordable)))
    rows = (kept + length * np.arange(chains)[:, None]).ravel()
    spare_points = EFFORT.spare_cost / (cost * chains * len(kept))
    points = int(np.clip(spare_points, EFFORT.fewest_points, EFFORT.most_points))
    return _Thinning(chains, kept, rows, points)


def _is_by_group(scorer: Scorer, per: str) -> bool:
    return per == "group" and bool(scorer.node.plate)


def _given_the_others(scorers: list[Scorer], per: str) -> list[Scorer]:
    """Return scorers that take each row given all the others, or none if that cannot be done.

    There are none either if it would change nothing.
    """
    can = [not _is_by_group(each, per) and isinstance(each.bound, LeavingOut) for each in scorers]
    if not any(can) or any(scorer.sees_only_earlier_rows for scorer in scorers):
        return []
    return [
        scorer._replace(bound=tied_rows.GivenTheOthers(scorer.bound)) if is_able else scorer
        for scorer, is_able in zip(scorers, can, strict=True)
    ]


def _what_is_left_out(scorers: list[Scorer], per: str) -> str:
    if any(scorer.sees_only_earlier_rows for scorer in scorers):
        return tied_rows.NEXT_ROW
    return tied_rows.GROUP if any(_is_by_group(each, per) for each in scorers) else tied_rows.ROW


def _side_by_side(by_name: dict[str, Units]) -> Array:
    """Join the scores of all the units: (units, chains, draws)."""
    return np.concatenate(
        [np.moveaxis(each.at_posterior.values, 2, 0) for each in by_name.values()]
    )


def _units(
    simulator: Simulator,
    posterior: Values,
    thinning: _Thinning,
    per: str,
    table: pd.DataFrame | None,
    rng: np.random.Generator,
    scorers: list[Scorer],
) -> dict[str, Units]:
    """Score the units, by the name of their variable. The nodes of one plate share its groups."""
    draws = some_rows(posterior, thinning.rows)
    chains = thinning.chains
    by_name = {}
    by_plate: dict[str | None, list[Scorer]] = {}
    for scorer in scorers:
        if _is_by_group(scorer, per):
            by_plate.setdefault(scorer.node.plate, []).append(scorer)
        else:
            by_name[scorer.node.name] = of_rows(simulator.by_row, scorer, draws, chains, table)
    for members in by_plate.values():
        groups = of_groups(rng, simulator, members, posterior, draws, chains, thinning.points)
        by_name[str(groups.at_posterior.name)] = groups
    return by_name


def _allowing_for_noise(
    rng: np.random.Generator,
    score: Callable[[np.random.Generator, list[Scorer]], dict[str, Units]],
    scorers: list[Scorer],
) -> tuple[dict[str, Units], float]:
    """Score the units, twice if a particle filter does it. Also return that noise's sd."""
    if not any(isinstance(scorer.bound, filter_noise.FreshEstimates) for scorer in scorers):
        return score(rng, scorers), 0.0
    # A filter has a generator of its own, so nothing else differs between the two.
    again = score(deepcopy(rng), scorers)
    by_name = {}
    variance = 0.0
    for name, units in score(rng, scorers).items():
        found = filter_noise.corrected(units.at_posterior.values, again[name].at_posterior.values)
        by_name[name] = units._replace(at_posterior=units.at_posterior.copy(data=found.terms))
        variance += found.variance
    return by_name, variance**0.5


def _learning_error(
    rng: np.random.Generator, simulator: Simulator, scorers: list[Scorer], posterior: Values
) -> float:
    """Estimate the sd of the total log likelihood that comes from learning it. NaN is unknown."""
    _, few = thinned(rng, posterior, EFFORT.error_draws)
    variance = 0.0
    for trained in (scorer.trained for scorer in scorers if scorer.trained):
        changes = [change.sum(axis=1).mean() for change in trained.changes(simulator, few)]
        variance += trained.inflation * float(np.square(changes).sum()) / max(len(changes), 1)
    return float(np.sqrt(variance))


def _measures(
    rng: np.random.Generator, simulator: Simulator, scorers: list[Scorer], posterior: Values
) -> dict[str, measures.Measure]:
    """Find whether each response has a density or a probability, by draws from its likelihood."""
    found: dict[str, measures.Measure] = {}
    for node, bound, trained, _ in scorers:
        if trained and trained.likelihood.rows.summarised:
            continue
        wanted = min(EFFORT.most_data_sets, 1 + int(measures.MEASURING.values // bound.sizes.sum()))
        count, values = thinned(rng, posterior, wanted)
        with np.errstate(all="ignore"):
            if trained:
                simulated = drawing.data_sets(rng, trained.likelihood, simulator, values)
            else:
                simulated = simulator.draw(node, rng, count, values)
        names = node.responses or [node.name]
        found |= measures.of_responses(names, simulator.known[node.name][0], simulated)
    return found


def _prior_can_serve(run: xr.DataTree, simulator: Simulator, scorers: list[Scorer]) -> bool:
    """Whether the prior's draws, weighed by these likelihoods, would give the run's posterior."""
    is_exact = not any(scorer.trained for scorer in scorers)  # others hold only near the posterior
    # Values that the fit held fixed are data too, and have no scorer.
    scores_all_data = len(run["observed_data"].data_vars) == len(scorers)
    return is_exact and scores_all_data and same_model.has_the_priors(run, simulator)


def _from_prior(
    rng: np.random.Generator,
    simulator: Simulator,
    scorers: list[Scorer],
    parts: list[Units],
    at_posterior: xr.Dataset,
) -> Array:
    """Score the units for which the posterior's draws fail from the prior's. The rest are NaN."""
    terms = leave_one_out.by_unit(at_posterior)
    elpd = np.full(len(terms), np.nan)
    most_draws = leave_one_out.prior_draws_within(sum(each.bound.cost for each in scorers))
    can_be_compared = terms[0].size >= leave_one_out.FEWEST_DRAWS and np.isfinite(terms).all()
    if not (most_draws and can_be_compared):
        return elpd

    tied = [each.bound for each in scorers if isinstance(each.bound, tied_rows.GivenTheOthers)]

    def at_prior(count: int) -> Array:
        with np.errstate(all="ignore"):
            draws = simulator.prior(rng, count)
            # With the remainders, all but one unit add up to the likelihood of the other data.
            remainders = [bound.remainder(draws) for bound in tied]
            return np.hstack([*(part.at(draws) for part in parts), *remainders])

    unreliable = np.flatnonzero(~leave_one_out.from_posterior(terms).reliable)
    if len(unreliable):
        elpd[unreliable] = leave_one_out.from_prior(at_prior, unreliable, most_draws)
    return elpd


def _digest(arrays: list[Array]) -> str:
    """Hash the values of each group, in whatever order the groups and their rows come."""
    if not arrays:
        return ""
    digests = []
    for group in (group for array in arrays for group in array):
        values = np.sort(group[np.isfinite(group)] + 0.0)  # adding zero makes −0 into 0
        if values.size:
            digests.append(hashlib.sha256(values.astype("<f8").tobytes()).digest())
    return hashlib.sha256(b"".join(sorted(digests))).hexdigest()
