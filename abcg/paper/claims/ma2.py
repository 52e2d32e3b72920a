"""The claim that rejection ABC learns next to nothing about an MA(2) coefficient."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from abcg.paper.claims.claim import Claim, Finding, data_note, is_below
from abcg.paper.measures import draws_by_run
from abcg.paper.published import READING
from abcg.paper.uncertainty import Measurement, measure
from abcg.studies.results import RepeatedRuns, Results
from abcg.studies.wasserstein import quantiles, wasserstein

CLOSE = 0.25  # the Wasserstein distance, in prior sds, up to which a posterior is near the prior


def claims() -> Iterator[Claim]:
    """List the claim for the toy series and for the flux."""
    for data, figure in (("toy", 11), ("flux", 12)):
        experiment = f"ma2_{data}"
        yield Claim(
            experiment,
            f"MA(2), {data}: the rejection posterior of μ₁ stays close to the prior",
            f"Supplement, figure {figure}",
            "barely differs from the prior",
            f"for series 1, {READING} reading, the Wasserstein distance between them is at most "
            f"{CLOSE} prior sd",
            partial(_close_to_prior, experiment=experiment),
        )


def _close_to_prior(results: Results, experiment: str) -> Finding:
    row = results.one(experiment, READING, "rejection")
    rejection = _distance_from_prior(row)
    gibbs = _distance_from_prior(results.one(experiment, READING, "gibbs"))
    measured = f"{rejection:.2f} prior sd, against {gibbs:.2f} for ABC-Gibbs"
    for text in results.select(experiment, "text", "rejection"):
        measured += f"; {_distance_from_prior(text):.2f} for rejection in the text reading"
    return Finding(is_below(rejection, CLOSE), measured + data_note(row))


def _distance_from_prior(row: RepeatedRuns) -> Measurement:
    """The Wasserstein distance of μ₁ of series 1 from its prior, in prior sds."""
    prior = row.first.draws("mu", 0, 0, group="prior")
    prior = prior[np.isfinite(prior)]
    distance = partial(wasserstein, target=quantiles(prior)[:, None])
    return measure(distance, draws_by_run(row, "mu", 0, 0), row.method) / prior.std()
