"""Claims about the g-and-k models, where the truth that simulated the data is the judge."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, Verdict, is_above
from abcg.paper.measures import collapse_note, draws_by_run, has_collapsed
from abcg.paper.published import METHOD_NAMES
from abcg.paper.uncertainty import Measurement, measure
from abcg.studies.results import Array, Results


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
_OTHER_TRUTHS = 200  # enough to know an sd to 10%


def claims() -> Iterator[Claim]:
    """List a claim for each parameter of each model."""
    for model, variable, name, figure in _SUBJECTS:
        yield Claim(
            "gk",
            f"g-and-k, {model}: ABC-Gibbs is the most concentrated around the truth for {name}",
            f"Section 4, figure {figure}",
            "better than rejection and SMC-ABC",
            "the continuous ranked probability score (CRPS) of its draws is the least of the "
            "three, by more than another truth could change; a run that collapsed to a point does "
            "not compete",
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
    truth = results.one("gk", model, "gibbs").first.read("truth", variable)
    competing: dict[str, Array] = {}  # by method, the draws of the runs that did not collapse
    scores: dict[str, Measurement] = {}
    accounts = []
    for method, name in METHOD_NAMES.items():
        draws = draws_by_run(results.one("gk", model, method), variable)
        collapsed = has_collapsed(draws)
        if not collapsed.all():
            competing[method] = draws[:, ~collapsed]
            scores[method] = measure(partial(_mean_crps, truth=truth), competing[method], method)
            accounts.append(f"{name}: CRPS {scores[method]:.3f}")
        if collapsed.any():
            accounts.append(f"{name} {collapse_note(draws)}")
    if "gibbs" not in competing:
        return Finding(Verdict.NOT_REPRODUCED, "; ".join(accounts))

    verdict = Verdict.REPRODUCED
    for rival in [method for method in competing if method != "gibbs"]:
        error = _error_of_one_data_set(competing["gibbs"][:, 0], competing[rival][:, 0])
        lead = (scores[rival] - scores["gibbs"]).with_further_error(error)
        verdict = min(verdict, is_above(lead, 0))
        accounts.append(f"the lead over {METHOD_NAMES[rival]} is {lead:.3f}")
    return Finding(verdict, "; ".join(accounts))


def _mean_crps(draws: Array, truth: Array) -> Array:
    """Each run's score, averaged over the variable's elements. `draws` is (draws, runs, ...)."""
    return crps(draws, truth).reshape(draws.shape[1], -1).mean(axis=1)


def _error_of_one_data_set(gibbs: Array, rival: Array) -> float:
    """The sd of the difference between two samples' scores, over truths that fit these data.

    The truth is one draw from the posterior, and another root seed draws another. Whichever sample
    it happens to lie closer to gains by chance. Draws of ABC-Gibbs stand for the other truths.
    """
    truths = gibbs[:: max(1, len(gibbs) // _OTHER_TRUTHS)]
    # Only the first term of the score depends on the truth.
    differences = [np.abs(rival - truth).mean() - np.abs(gibbs - truth).mean() for truth in truths]
    return float(np.std(differences))
