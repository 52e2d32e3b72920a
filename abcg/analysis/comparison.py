"""Which model predicts better? Leave-one-out cross-validation (Vehtari, Gelman and Gabry, 2017).

A model's score is its elpd, Σ log p(yᵢ | y₋ᵢ) over the *units* of its data, which are groups or
rows. ``leave_one_out`` estimates each term. Two scores are compared unit by unit, so ``matching``
first pairs the units, and ``measures`` makes sure that both are densities, or both probabilities.
"""

import json
import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from abcg.analysis import leave_one_out, matching, measures, tied_rows
from abcg.analysis.leave_one_out import FEWEST_DRAWS
from abcg.checks.convergence import rank_r_hat
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import observed_beside, plate_of
from abcg.graph.values import Array
from abcg.graph.wording import first_few

CLEARLY = 2.0  # the standard errors by which a score must be lower, for its model to be worse
WORST_R_HAT = 1.1  # of the whole log likelihood, beyond which the draws are not one posterior's


class Score(NamedTuple):
    """One run's cross-validation. Each array has a value for each unit, a group or a row."""

    elpd: Array  # the log density of the unit when it is left out
    fitted: Array  # the log density of the unit when it is not left out, which is never less
    labels: Array  # the name of the group, or the number of the row
    pareto_k: Array  # the shape of the tail of its importance weights
    reliable: Array  # whether its elpd can be trusted
    likelihood_error: float  # the sd of the total, from a network or a filter; NaN if unknown
    r_hat: float  # of the total log likelihood

    @property
    def sound(self) -> bool:
        """Whether the draws and the likelihood are fit to be scored at all."""
        return not (self.r_hat > WORST_R_HAT or np.isnan(self.likelihood_error))

    @property
    def trusted(self) -> bool:
        """Whether the score is sound, and reliable in every unit."""
        return self.sound and bool(self.reliable.all())

    @property
    def ceiling(self) -> Array:
        """The score, with each unreliable unit at the most that it could have."""
        return np.where(self.reliable, self.elpd, self.fitted)

    def reordered(self, order: Array) -> "Score":
        """Return the score with its units in another order."""
        by_unit = ("elpd", "fitted", "labels", "pareto_k", "reliable")
        return self._replace(**{field: getattr(self, field)[order] for field in by_unit})


def compare(runs: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """Rank runs on the same data, each of which has its ``log_likelihood``, the highest first.

    ``elpd`` is the expected log density of a group, or a row, that was left out, summed over all.
    ``difference`` is how far that lies below the highest. ``difference_se`` takes in the errors of
    learned likelihoods, and within two of it the ``verdict`` is "undecided". A score that cannot be
    trusted is "unreliable", and no model is "best" while such a score might beat it.

    The frame's ``attrs["left_out"]`` says what was left out. If any run can score a row of a series
    only given the earlier rows, all the runs are scored so.
    """
    if not isinstance(runs, Mapping) or len(runs) < 2:
        raise AbcgError("compare needs two runs or more, by name: compare({'a': run, 'b': other})")
    for name, run in runs.items():
        _require_log_likelihood(name, run)
    left_out = _common_task(runs)
    scores = {name: _score(name, run, left_out) for name, run in runs.items()}
    pairs = list(combinations(runs, 2))
    for first, other in pairs:
        _require_same_question(runs, first, other)
    by_unit = {name: score.elpd for name, score in scores.items()}
    ranked = sorted(runs, key=lambda name: -by_unit[name].sum())
    for other in ranked[1:]:
        scores[other] = scores[other].reordered(matching.paired(runs, by_unit, ranked[0], other))
    for first, other in pairs:
        _require_same_measure(runs, first, other)
    for name, score in scores.items():
        unit = runs[name]["log_likelihood"].attrs.get("per", "unit")
        for problem in _problems(name, score, unit):
            warnings.warn(problem, AbcgWarning, stacklevel=2)
    scores = {name: scores[name] for name in ranked}
    verdicts = _verdicts(scores)
    rows = [_row(scores[name], scores[ranked[0]], verdicts[name]) for name in ranked]
    frame = pd.DataFrame(rows, pd.Index(ranked, name="model"))
    frame.attrs["left_out"] = left_out
    return frame


def _common_task(runs: Mapping[str, xr.DataTree]) -> str:
    """Say what all the runs can leave out. Earlier releases did not record it."""
    tasks = set()
    for run in runs.values():
        attrs = run["log_likelihood"].attrs
        unrecorded = tied_rows.GROUP if attrs.get("per") == "group" else tied_rows.NEXT_ROW
        tasks.add(attrs.get("left_out", unrecorded))
    return tied_rows.NEXT_ROW if tied_rows.NEXT_ROW in tasks else str(min(tasks))


def _require_log_likelihood(name: str, run: Any) -> None:
    if "log_likelihood" not in getattr(run, "children", ()):
        raise AbcgError(
            f"'{name}' has no log likelihood. Add it with abcg.log_likelihood(run, model), or fit "
            "with --log-likelihood"
        )
    if "observed_data" not in run.children:
        raise AbcgError(f"'{name}' has lost its group observed_data; give the run as it was stored")


def _score(name: str, run: xr.DataTree, left_out: str) -> Score:
    """Cross-validate one run, from its stored log likelihood."""
    group = run["log_likelihood"].to_dataset()
    draws = group.sizes["chain"] * group.sizes["draw"]
    if draws < FEWEST_DRAWS:
        raise AbcgError(f"'{name}' has too few draws to be compared; it needs {FEWEST_DRAWS}")
    terms = leave_one_out.by_unit(group)
    record = matching.record_of(run)
    if left_out == tied_rows.NEXT_ROW and record is not None and tied_rows.GIVEN_EARLIER in record:
        terms = record[tied_rows.GIVEN_EARLIER].to_numpy()
        record = None  # its scores from the prior are given all the other rows
    if not np.isfinite(terms).all():
        unit = group.attrs.get("per", "unit")
        raise AbcgError(f"some draws of '{name}' make a {unit} impossible; fit it on a likelihood")
    elpd, pareto_k, reliable = leave_one_out.from_posterior(terms)
    if record is not None and "elpd" in record:  # from the prior's draws, where those serve
        mended = ~reliable & np.isfinite(record["elpd"].values)
        elpd = np.where(mended, record["elpd"].values, elpd)
        pareto_k = np.where(mended, np.nan, pareto_k)
        reliable = reliable | mended
    return Score(
        elpd=elpd,
        fitted=logsumexp(terms, axis=(1, 2)) - np.log(draws),
        labels=matching.unit_labels(run),
        pareto_k=pareto_k,
        reliable=reliable,
        likelihood_error=group.attrs.get("error", 0.0),
        r_hat=rank_r_hat(terms.sum(axis=0)[None])[0],
    )


def _require_same_question(runs: Mapping[str, xr.DataTree], first: str, other: str) -> None:
    """Refuse two runs that leave out different kinds of unit, or score different summaries."""
    ours, theirs = (runs[name]["log_likelihood"].attrs for name in (first, other))
    both = f"'{first}' and '{other}'"
    if ours.get("per") != theirs.get("per"):
        raise AbcgError(
            f"of {both}, one leaves out groups and the other rows. Give the data of both the same "
            "per=, or take both log likelihoods with per='row'"
        )
    if ours.get("summaries_sha256") != theirs.get("summaries_sha256"):
        raise AbcgError(
            f"the likelihoods of {both} are of different summaries of the data, so they cannot be "
            "compared. Give both the same data and the same summary, or none"
        )


def _require_same_measure(runs: Mapping[str, xr.DataTree], first: str, other: str) -> None:
    """Refuse two runs of which one gives a probability where the other gives a density."""
    found = {name: _measures(runs[name]) for name in (first, other)}
    for one, another in ((first, other), (other, first)):
        for ours, theirs in measures.conflicts(found[one], found[another]):
            raise AbcgError(
                f"'{one}' gives the data '{ours}' {measures.PHRASES[found[one][ours]]}, and "
                f"'{another}' gives them {measures.PHRASES[found[another][theirs]]}, so their "
                "scores are in different units. Let both simulators round or censor the data as "
                "they were recorded, or neither"
            )


def _measures(run: xr.DataTree) -> dict[str, measures.Measure]:
    """Return each response's measure as recorded, or else as the run's predictive draws show it."""
    if recorded := run["log_likelihood"].attrs.get("measures"):
        return dict(json.loads(recorded))
    found: dict[str, measures.Measure] = {}
    if "posterior_predictive" in run.children:
        observed = observed_beside(run, "posterior_predictive")[0]
        for name, replicates in run["posterior_predictive"].data_vars.items():
            data = observed[name]
            values = data.values if plate_of(data) else data.values[None]
            simulated = replicates.values.reshape(-1, *values.shape)
            found |= measures.of_responses(_response_names(data), values, simulated)
    return found


def _response_names(data: xr.DataArray) -> list[str]:
    """List the responses of an observed variable. Several are the labels of one of its axes."""
    for dim in data.dims:
        if dim != plate_of(data) and data[dim].dtype.kind in "UO":
            return data[dim].values.tolist()
    return [str(data.name)]


def _problems(name: str, score: Score, unit: str) -> list[str]:
    """List the reasons why a score cannot be trusted, each with its remedy."""
    found = []
    if unreliable := int((~score.reliable).sum()):
        found.append(
            f"the elpd of '{name}' may be too high: leaving out {unreliable} of its "
            f"{len(score.elpd):,} {unit}s ({first_few(score.labels[~score.reliable])}) would move "
            "the posterior too far for its draws to show. "
            f"Fit again without each of those {unit}s, and predict it"
        )
    if score.r_hat > WORST_R_HAT:
        found.append(
            f"the elpd of '{name}' cannot be trusted: its chains disagree on the log likelihood "
            f"(R-hat {score.r_hat:.2f}). Run them for longer"
        )
    if np.isnan(score.likelihood_error):
        found.append(f"the error of the likelihood of '{name}' is unknown; fit it with check=True")
    return found


def _verdicts(ranked: Mapping[str, Score]) -> dict[str, str]:
    """Judge each model against the leader, which has the highest score that is trusted.

    A model is worse if even its ceiling lies clearly below the leader's score.
    """
    leader = next((name for name, score in ranked.items() if score.trusted), None)
    verdicts = {}
    for name, score in ranked.items():
        if leader is not None and score.sound and _clearly_below(score, ranked[leader]):
            verdicts[name] = "worse"
        else:
            verdicts[name] = "undecided" if score.trusted else "unreliable"
    if leader is not None and "unreliable" not in verdicts.values():
        verdicts[leader] = "best"
    return verdicts


def _clearly_below(score: Score, leader: Score) -> bool:
    gaps = leader.elpd - score.ceiling
    return bool(gaps.sum() > CLEARLY * _difference_se(gaps, score, leader))


def _difference_se(gaps: Array, score: Score, other: Score) -> float:
    """Return the standard error of the summed ``gaps``, with both likelihoods' errors in it."""
    errors = np.nan_to_num([score.likelihood_error, other.likelihood_error])
    return float(np.sqrt(_se_of_sum(gaps) ** 2 + np.square(errors).sum()))


def _se_of_sum(terms: Array) -> float:
    """Return the standard error of a sum of independent terms, or NaN if there is only one."""
    return float(terms.std() * np.sqrt(len(terms))) if len(terms) > 1 else np.nan


def _row(score: Score, highest: Score, verdict: str) -> dict[str, Any]:
    gaps = highest.elpd - score.elpd
    return {
        "elpd": score.elpd.sum(),
        "se": _se_of_sum(score.elpd),
        "difference": gaps.sum(),
        "difference_se": 0.0 if score is highest else _difference_se(gaps, score, highest),
        "verdict": verdict,
        "likelihood_error": float(score.likelihood_error),
        "p_loo": (score.fitted - score.elpd).sum(),
        "pareto_k": np.fmax.reduce(score.pareto_k),
        "unreliable": int((~score.reliable).sum()),
    }
