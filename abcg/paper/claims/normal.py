"""Claims about the Normal model, where the exact posterior is the judge."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from abcg.paper.claims.claim import METHOD_NAMES, Claim, Finding
from abcg.paper.measures import NormalAccuracy, normal_accuracy
from abcg.studies.results import NoRuns, Results

# The first three are in exact standard deviations.
MEAN_TOLERANCE = 0.2
LITTLE_GAIN = 0.1
FAILURE = 0.5
SD_TOLERANCE = 0.15
STANDARD_ERRORS = 2

_PARAMETERS = ("α", "μ₁")


def claims() -> Iterator[Claim]:
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            f"Normal: at equal cost ABC-Gibbs is closer to the exact posterior of {name}",
            "Section 3.2, figures 1 and 2",
            "closer than rejection",
            "with tables of 30, its error is below that of rejection",
            partial(_closer, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            f"Normal: tables of 30 are enough for {name}",
            "Section 3.2, figure 1",
            "30 seems enough",
            f"the mean is within {MEAN_TOLERANCE} sd and the sd within {SD_TOLERANCE:.0%} of exact",
            partial(_enough, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            f"Normal: tables larger than 30 gain little for {name}",
            "Section 3.2, figure 1",
            "no clear improvement",
            f"the largest table lowers the error by less than {LITTLE_GAIN} sd",
            partial(_little_gain, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            f"Normal: ABC-Gibbs is overdispersed for {name}",
            "Section 3.2, figure 2",
            "wider than the exact posterior",
            f"with tables of 30, its sd exceeds the exact one by more than {STANDARD_ERRORS} Monte "
            "Carlo standard errors",
            partial(_overdispersed, index=index),
        )
    yield Claim(
        "Normal: SMC-ABC fails with 20 groups, on a larger budget",
        "Section 3.2, figure 2",
        "fails with about 60 times the simulations",
        f"it simulates more than ABC-Gibbs, and its mean error on α or μ₁ exceeds {FAILURE} sd",
        _smc_fails,
    )
    for method, name in METHOD_NAMES.items():
        yield Claim(
            f"Normal: {name} does well with 2 groups",
            "Supplement, figure 9",
            "all three methods are suitable",
            f"its mean error on both α and μ₁ is at most {FAILURE} sd",
            partial(_does_well, method=method),
        )


def _accuracy(results: Results, variant: str, method: str = "gibbs") -> NormalAccuracy:
    return normal_accuracy(results.one("normal", variant, method), groups=1)


def _closer(results: Results, index: int) -> Finding:
    gibbs = _accuracy(results, "tables_30").error[:, index].mean()
    rejection = _accuracy(results, "tables_30", "rejection").error[:, index].mean()
    return Finding(
        gibbs < rejection, f"error {gibbs:.2f} sd, against {rejection:.2f} for rejection"
    )


def _enough(results: Results, index: int) -> Finding:
    fit = _accuracy(results, "tables_30")
    bias = abs(fit.mean[:, index].mean() - fit.exact_mean[index]) / fit.exact_sd[index]
    ratio = fit.sd_ratio[:, index].mean()
    return Finding(
        bias <= MEAN_TOLERANCE and abs(ratio - 1) <= SD_TOLERANCE,
        f"mean off by {bias:.2f} sd; sd {ratio:.2f} × exact",
    )


def _little_gain(results: Results, index: int) -> Finding:
    at_30 = _accuracy(results, "tables_30").error[:, index].mean()
    rows = results.select("normal", method="gibbs")
    largest = [row for row in rows if row.variant.startswith("tables_")][-1]
    if largest.variant == "tables_30":
        raise NoRuns("no stored runs with tables larger than 30")
    at_largest = _accuracy(results, largest.variant).error[:, index].mean()
    return Finding(
        at_30 - at_largest < LITTLE_GAIN,
        f"error {at_30:.2f} sd with 30, {at_largest:.2f} with {largest.table_size}",
    )


def _overdispersed(results: Results, index: int) -> Finding:
    from arviz_stats.base import array_stats

    fit, runs = _accuracy(results, "tables_30"), results.one("normal", "tables_30", "gibbs").runs
    chains = [run.draws("mu", 0) if index else run.draws("alpha") for run in runs]
    # ArviZ's error of an sd allows for the autocorrelation of the chain.
    errors = [array_stats.mcse(chain[None], method="sd") for chain in chains]
    error = np.linalg.norm(errors) / len(runs) / fit.exact_sd[index]
    ratio = fit.sd_ratio[:, index].mean()
    return Finding(
        ratio > 1 + STANDARD_ERRORS * error,
        f"sd {fit.sd[:, index].mean():.3f}, which is {ratio:.3f} ± {error:.3f} × exact",
    )


def _smc_fails(results: Results) -> Finding:
    smc, gibbs = (results.one("normal", "groups_20", method) for method in ("smc", "gibbs"))
    cost = smc.mean_count("simulations") / gibbs.mean_count("simulations")
    alpha, mu = normal_accuracy(smc, groups=1).error.mean(axis=0)
    return Finding(
        cost > 1 and max(alpha, mu) > FAILURE,
        f"error {alpha:.2f} sd on α and {mu:.2f} on μ₁, with {cost:.3g} times the simulations",
    )


def _does_well(results: Results, method: str) -> Finding:
    alpha, mu = _accuracy(results, "groups_2", method).error.mean(axis=0)
    return Finding(max(alpha, mu) <= FAILURE, f"error {alpha:.2f} sd on α and {mu:.2f} on μ₁")
