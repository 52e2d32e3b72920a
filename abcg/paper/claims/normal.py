"""Claims about the Normal model, where the exact posterior is the judge.

An *error* is the Wasserstein distance from the exact marginal, in exact standard deviations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from abcg.paper.claims.claim import Claim, Finding, is_above, is_below, is_true, is_within
from abcg.paper.measures import normal_accuracy
from abcg.paper.published import METHOD_NAMES
from abcg.paper.uncertainty import Measurement, exactly, measure, posterior_mean, posterior_sd
from abcg.studies.results import NoRuns, RepeatedRuns, Results
from abcg.studies.wasserstein import wasserstein


@dataclass(frozen=True)
class NormalThresholds:
    """Where the rules draw their lines. docs/reproduction.md gives the reason for each."""

    mean: float = 0.2  # a table is enough if the mean is off by fewer exact sds than this,
    sd: float = 0.15  # and the sd by less than this share
    little_gain: float = 0.1  # a larger table gains little if the error falls by less
    failure: float = 0.5  # a method fails if its error is larger


THRESHOLDS = NormalThresholds()

_PARAMETERS = ("α", "μ₁")  # in the order of `normal_accuracy`


def claims() -> Iterator[Claim]:
    """List the claims about tables of 30, and then those about the three methods."""
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            "normal",
            f"Normal: at equal cost ABC-Gibbs is closer to the exact posterior of {name}",
            "Section 3.2, figures 1 and 2",
            "closer than rejection",
            "with tables of 30, its error is below that of rejection",
            partial(_closer, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            "normal",
            f"Normal: tables of 30 are enough for {name}",
            "Section 3.2, figure 1",
            "30 seems enough",
            f"the mean is within {THRESHOLDS.mean} sd and the sd within {THRESHOLDS.sd:.0%} of "
            "exact",
            partial(_enough, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            "normal",
            f"Normal: tables larger than 30 gain little for {name}",
            "Section 3.2, figure 1",
            "no clear improvement",
            f"the largest table lowers the error by less than {THRESHOLDS.little_gain} sd",
            partial(_little_gain, index=index),
        )
    for index, name in enumerate(_PARAMETERS):
        yield Claim(
            "normal",
            f"Normal: ABC-Gibbs is overdispersed for {name}",
            "Section 3.2, figure 2",
            "wider than the exact posterior",
            "with tables of 30, its sd exceeds the exact one",
            partial(_overdispersed, index=index),
        )
    yield Claim(
        "normal",
        "Normal: SMC-ABC fails with 20 groups, on a larger budget",
        "Section 3.2, figure 2",
        "fails with about 60 times the simulations",
        "it simulates more than ABC-Gibbs, and its mean error on α or μ₁ exceeds "
        f"{THRESHOLDS.failure} sd",
        _smc_fails,
    )
    for method, name in METHOD_NAMES.items():
        yield Claim(
            "normal",
            f"Normal: {name} does well with 2 groups",
            "Supplement, figure 9",
            "all three methods are suitable",
            f"its mean error on both α and μ₁ is at most {THRESHOLDS.failure} sd",
            partial(_does_well, method=method),
        )


class _Marginal:
    """The runs' posterior of one parameter, measured in its exact standard deviations."""

    def __init__(self, row: RepeatedRuns, index: int) -> None:
        accuracy = normal_accuracy(row, groups=1)
        self.method = row.method
        self.draws = accuracy.draws[..., index]
        self.exact_quantiles = accuracy.exact.quantiles[:, [index]]
        self.exact_mean = accuracy.exact.mean[index]
        self.exact_sd = accuracy.exact.sd[index]

    def error(self) -> Measurement:
        distance = partial(wasserstein, target=self.exact_quantiles)
        return measure(distance, self.draws, self.method) / self.exact_sd

    def bias(self) -> Measurement:
        mean = measure(posterior_mean, self.draws, self.method)
        return (mean - exactly(self.exact_mean)) / self.exact_sd

    def sd_ratio(self) -> Measurement:
        return measure(posterior_sd, self.draws, self.method) / self.exact_sd


def _with_tables_of_30(results: Results, index: int, method: str = "gibbs") -> _Marginal:
    return _Marginal(results.one("normal", "tables_30", method), index)


def _closer(results: Results, index: int) -> Finding:
    gibbs = _with_tables_of_30(results, index).error()
    rejection = _with_tables_of_30(results, index, "rejection").error()
    measured = f"error {gibbs:.2f} sd, against {rejection:.2f} for rejection"
    return Finding(is_below(gibbs, rejection), measured)


def _enough(results: Results, index: int) -> Finding:
    marginal = _with_tables_of_30(results, index)
    bias = marginal.bias()
    ratio = marginal.sd_ratio()
    return Finding(
        min(is_within(bias, 0, THRESHOLDS.mean), is_within(ratio, 1, THRESHOLDS.sd)),
        f"mean off by {abs(bias):.2f} sd; sd {ratio:.2f} × exact",
    )


def _little_gain(results: Results, index: int) -> Finding:
    at_30 = _with_tables_of_30(results, index).error()
    rows = results.select("normal", method="gibbs")
    largest = [row for row in rows if row.variant.startswith("tables_")][-1]
    if largest.variant == "tables_30":
        raise NoRuns("no stored runs with tables larger than 30")
    at_largest = _Marginal(largest, index).error()
    return Finding(
        is_below(at_30 - at_largest, THRESHOLDS.little_gain),
        f"error {at_30:.2f} sd with 30, {at_largest:.2f} with {largest.table_size}",
    )


def _overdispersed(results: Results, index: int) -> Finding:
    ratio = _with_tables_of_30(results, index).sd_ratio()
    return Finding(is_above(ratio, 1), f"sd {ratio:.3f} × exact")


def _smc_fails(results: Results) -> Finding:
    smc = results.one("normal", "groups_20", "smc")
    gibbs = results.one("normal", "groups_20", "gibbs")
    cost = smc.mean_count("simulations") / gibbs.mean_count("simulations")
    errors = _errors(smc)
    fails = max(is_above(error, THRESHOLDS.failure) for error in errors)
    return Finding(
        min(is_true(cost > 1), fails),
        f"{_in_words(errors)}, with {cost:.3g} times the simulations",
    )


def _does_well(results: Results, method: str) -> Finding:
    errors = _errors(results.one("normal", "groups_2", method))
    return Finding(min(is_below(error, THRESHOLDS.failure) for error in errors), _in_words(errors))


def _errors(row: RepeatedRuns) -> list[Measurement]:
    return [_Marginal(row, index).error() for index in range(len(_PARAMETERS))]


def _in_words(errors: list[Measurement]) -> str:
    alpha, mu = errors
    return f"error {alpha:.2f} sd on α and {mu:.2f} on μ₁"
