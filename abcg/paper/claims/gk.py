"""Claims about the g-and-k models, where the truth that simulated the data is the judge."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, Verdict, is_below
from abcg.paper.measures import collapse_note, draws_by_run, has_collapsed
from abcg.paper.published import METHOD_NAMES
from abcg.paper.uncertainty import Measurement, measure
from abcg.studies.results import Array, RepeatedRuns, Results


class _Subject(NamedTuple):
    model: str
    variable: str
    name: str  # of the variable, in prose
    figure: int


_SUBJECTS = (
    _Subject("simple", "mu", "the μᵢ", 4),
    _Subject("simple", "alpha", "α", 4),
    _Subject("double", "mu", "the μᵢ", 5),
    _Subject("double", "alpha", "α", 6),
    _Subject("double", "B", "B", 6),
    _Subject("double", "g", "g", 6),
    _Subject("double", "k", "k", 6),
)


def claims() -> Iterator[Claim]:
    """List a claim for each parameter of each model."""
    for model, variable, name, figure in _SUBJECTS:
        yield Claim(
            "gk",
            f"g-and-k, {model}: ABC-Gibbs is the most concentrated around the truth for {name}",
            f"Section 4, figure {figure}",
            "better than rejection and SMC-ABC",
            "the continuous ranked probability score (CRPS) of its draws is the least of the "
            "three; a run that collapsed to a point does not compete",
            partial(_most_concentrated, model=model, variable=variable),
        )


def crps(draws: Array, truth: Array) -> Array:
    """Return the continuous ranked probability score of draws, along their first axis.

    It is E|X − truth| − E|X − X′| / 2 (Gneiting and Raftery, 2007), and a proper score: no
    distribution has a lower expected value than the true posterior. On one data set, though, a
    point that happens to lie near the truth beats any posterior.
    """
    count = len(draws)
    weights = (2 * np.arange(1, count + 1) - count - 1) / count**2
    half_mean_difference = np.tensordot(weights, np.sort(draws, axis=0), axes=1)
    return np.abs(draws - truth).mean(axis=0) - half_mean_difference


def _most_concentrated(results: Results, model: str, variable: str) -> Finding:
    scores: dict[str, Measurement] = {}
    accounts = []
    for method, name in METHOD_NAMES.items():
        row = results.one("gk", model, method)
        draws = draws_by_run(row, variable)
        competing = draws[:, ~has_collapsed(draws)]
        if competing.size:
            scores[method] = _mean_crps(row, variable, competing)
            accounts.append(f"{name}: CRPS {scores[method]:.3f}")
        if note := collapse_note(draws):
            accounts.append(f"{name} {note}")
    measured = "; ".join(accounts)
    gibbs = scores.pop("gibbs", None)
    if gibbs is None:
        return Finding(Verdict.NOT_REPRODUCED, measured)
    verdicts = [is_below(gibbs, rival) for rival in scores.values()]
    return Finding(min(verdicts, default=Verdict.REPRODUCED), measured)


def _mean_crps(row: RepeatedRuns, variable: str, draws: Array) -> Measurement:
    """The score of `draws`, averaged over their runs and the variable's elements."""
    truth = row.first.read("truth", variable)

    def by_run(sample: Array) -> Array:
        return crps(sample, truth).reshape(sample.shape[1], -1).mean(axis=1)

    return measure(by_run, draws, row.method)
