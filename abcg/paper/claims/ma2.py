"""The claim that rejection ABC learns next to nothing about an MA(2) coefficient."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, data_note
from abcg.paper.measures import quantiles
from abcg.paper.published import READING
from abcg.studies.results import RepeatedRuns, Results

# In prior standard deviations.
CLOSE = 0.25


def claims() -> Iterator[Claim]:
    for data, figure in (("toy", 11), ("flux", 12)):
        yield Claim(
            f"MA(2), {data}: the rejection posterior of μ₁ stays close to the prior",
            f"Supplement, figure {figure}",
            "barely differs from the prior",
            f"for series 1, {READING} reading, the Wasserstein distance between them is at most "
            f"{CLOSE} prior sd",
            partial(_close_to_prior, experiment=f"ma2_{data}"),
        )


def _from_prior(row: RepeatedRuns) -> float:
    prior = row.first.draws("mu", 0, 0, group="prior")
    prior = prior[np.isfinite(prior)]
    gaps = [np.abs(quantiles(run.draws("mu", 0, 0)) - quantiles(prior)) for run in row.runs]
    return float(np.mean(gaps) / prior.std())


def _close_to_prior(results: Results, experiment: str) -> Finding:
    row = results.one(experiment, READING, "rejection")
    rejection, gibbs = _from_prior(row), _from_prior(results.one(experiment, READING, "gibbs"))
    measured = f"{rejection:.2f} prior sd, against {gibbs:.2f} for ABC-Gibbs"
    for text in results.select(experiment, "text", "rejection"):
        measured += f"; {_from_prior(text):.2f} for rejection in the text reading"
    return Finding(rejection <= CLOSE, measured + data_note(row))
