"""Which model predicts better? Leave-one-out cross-validation (Vehtari, Gelman and Gabry, 2017)."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from scipy.special import logsumexp

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.node import Array

CLEARLY = 2.0  # standard errors
WORST_K = 0.7  # of the Pareto tail, beyond which importance sampling fails
FEWEST_DRAWS = 50


def compare(runs: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """Rank runs on the same data, each of which has its ``log_likelihood``. The best comes first.

    ``elpd`` is the expected log density of a group, or a row, that was left out, summed over all.
    ``difference`` is how far that lies below the best. ``difference_se`` takes in the errors of
    learned likelihoods, and within two of it the ``verdict`` is "undecided".
    """
    if not isinstance(runs, Mapping) or len(runs) < 2:
        raise AbcgError("compare needs two runs or more, by name: compare({'a': run, 'b': other})")
    groups = {name: _group(name, run) for name, run in runs.items()}
    terms = {name: _terms(group) for name, group in groups.items()}
    first, *others = groups
    for other in others:
        _require_alike(first, other, groups, terms)
    units, rows, pointwise = list(terms[first]), {}, {}
    for name, group in groups.items():
        each = np.array([terms[name][unit] for unit in units])
        pointwise[name], rows[name] = _cross_validated(name, each, group.attrs)
    frame = pd.DataFrame(rows).T.sort_values("elpd", ascending=False, kind="stable")
    best, errors = frame.index[0], frame["likelihood_error"].fillna(0)
    sampling = [
        np.std(pointwise[best] - pointwise[name]) * len(units) ** 0.5 for name in frame.index
    ]
    frame.insert(2, "difference", frame["elpd"].iloc[0] - frame["elpd"])
    spread = np.sqrt(np.square(sampling) + errors**2 + errors.iloc[0] ** 2)
    frame.insert(3, "difference_se", spread.where(frame.index != best, 0))
    worse = frame["difference"] > CLEARLY * frame["difference_se"]
    verdicts = np.where(worse, "worse", "undecided")
    frame.insert(4, "verdict", ["best", *verdicts[1:].tolist()])
    return frame.astype({"unreliable": int}).rename_axis("model")


def _group(name: str, run: Any) -> xr.Dataset:
    if "log_likelihood" not in getattr(run, "children", ()):
        raise AbcgError(
            f"'{name}' has no log likelihood. Add it with abcg.log_likelihood(run, model), or fit "
            "with --log-likelihood"
        )
    group = run["log_likelihood"].to_dataset()
    if group.sizes["chain"] * group.sizes["draw"] < FEWEST_DRAWS:
        raise AbcgError(f"'{name}' has too few draws to be compared; it needs {FEWEST_DRAWS}")
    return group


def _terms(group: xr.Dataset) -> dict[tuple[int, str], Array]:
    """The draws (chain, draw) of each unit that is left out, by its variable's place and label."""
    found: dict[tuple[int, str], Array] = {}
    for place, variable in enumerate(group.data_vars.values()):
        variable = variable.transpose(..., "chain", "draw")
        labels = variable[variable.dims[0]].values
        found |= {
            (place, str(label)): own for label, own in zip(labels, variable.values, strict=True)
        }
    return found


def _require_alike(
    first: str, other: str, groups: Mapping[str, xr.Dataset], terms: Mapping[str, Mapping]
) -> None:
    def differ(attribute: str) -> bool:
        return groups[first].attrs.get(attribute) != groups[other].attrs.get(attribute)

    both = f"'{first}' and '{other}'"
    if differ("per"):
        raise AbcgError(
            f"of {both}, one leaves out groups and the other rows. Give the data of both the same "
            "per=, or take both log likelihoods with per='row'"
        )
    if differ("data_sha256") or terms[first].keys() != terms[other].keys():
        raise AbcgError(
            f"{both} were fitted to different data, or to data in different groups, so their "
            "densities cannot be compared. Fit both to the same table, with the same per="
        )
    if differ("summaries_sha256"):
        raise AbcgError(
            f"the likelihoods of {both} are of different summaries of the data, so they cannot be "
            "compared. Give both the same summary, or none"
        )


def _cross_validated(name: str, each: Array, attrs: Mapping[str, Any]) -> tuple[Array, dict]:
    """``each`` is (units, chains, draws)."""
    pooled, unit = each.reshape(len(each), -1), attrs.get("per", "unit")
    if not np.isfinite(pooled).all():
        raise AbcgError(f"some draws of '{name}' make a {unit} impossible; fit it on a likelihood")
    log_weights, k = -pooled, np.zeros(len(pooled))
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        density = np.exp(each - pooled.max(axis=1)[:, None, None])
        shares = np.nan_to_num(array_stats.ess(density, method="mean") / pooled.shape[1], nan=1)
        for i, share in enumerate(shares.clip(0.05, 1)):
            with suppress(ValueError):  # its largest weights are all equal, and need no smoothing
                log_weights[i], k[i] = array_stats.psislw(pooled[i], r_eff=share)
    elpd = logsumexp(log_weights + pooled, axis=1) - logsumexp(log_weights, axis=1)
    fitted = logsumexp(pooled, axis=1) - np.log(pooled.shape[1])
    if unreliable := int((k > WORST_K).sum()):
        warnings.warn(
            f"the elpd of '{name}' may be too high: leaving out {unreliable} of its {len(k):,} "
            f"{unit}s would move the posterior too far (Pareto k up to {k.max():.2f}). Trust only "
            f"a large difference, or fit again without those {unit}s and predict them",
            AbcgWarning,
            stacklevel=3,
        )
    if np.isnan(error := attrs.get("error", 0.0)):
        message = f"the error of the likelihood of '{name}' is unknown; fit it with check=True"
        warnings.warn(message, AbcgWarning, stacklevel=3)
    return elpd, {
        "elpd": elpd.sum(),
        "se": elpd.std() * len(elpd) ** 0.5,
        "likelihood_error": error,
        "p_loo": (fitted - elpd).sum(),
        "pareto_k": k.max(),
        "unreliable": unreliable,
    }
