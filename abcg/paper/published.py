"""The numbers that Clarté, Robert, Ryder and Stoehr (2021) print, and the budgets that they ran.

Results and settings are compared with these. No run, setting or threshold depends on them.
"""

from typing import Any, NamedTuple

# The reading that the authors ran, and so the only one to hold against their numbers.
READING = "scripts"

READING_TITLES = {"scripts": "As in the authors' scripts", "text": "As in the paper's text"}
METHOD_NAMES = {"gibbs": "ABC-Gibbs", "rejection": "rejection", "smc": "SMC-ABC"}
# The experiments that have a published predictive distance.
SCORED_EXPERIMENTS = {"heat": "Heat", "ma2_toy": "MA(2), toy", "ma2_flux": "MA(2), flux"}


class PublishedDistance(NamedTuple):
    """A posterior-predictive distance as the paper prints it: value ± error."""

    value: float
    error: float


PREDICTIVE_DISTANCE = {
    ("heat", "gibbs"): PublishedDistance(39.2, 0.002),
    ("heat", "rejection"): PublishedDistance(103.8, 0.002),
    ("ma2_toy", "gibbs"): PublishedDistance(274.1, 2.5),
    ("ma2_toy", "rejection"): PublishedDistance(436.8, 1.6),
    ("ma2_flux", "gibbs"): PublishedDistance(232.8, 1.25),
    ("ma2_flux", "rejection"): PublishedDistance(535.0, 0.95),
}

# What the authors' R functions (GClarte/ABCG, commit 13a5ec4) score on the heat equation. No build
# runs R, so this is a record of one run of each, whose settings docs/reproduction.md gives.
HEAT_BY_THE_AUTHORS_CODE = {"gibbs": 44.7, "rejection": 67.5}

# The budgets at which a verdict speaks of the paper, by section and key of the configuration.
# config/config.yaml has the same values, but a user may edit that file.
BUDGETS: dict[str, dict[str, Any]] = {
    "normal": {
        "draws": 1000,
        "warmup": 20,
        "table_sizes": [1, 5, 10, 30, 100, 1000],
        "comparison": {
            "draws": 28,
            "warmup": 5,
            "table_size": 30,
            "particles": 10_000,
            "smc_steps": 30,
        },
    },
    "gk": {
        "draws": 1000,
        "warmup": 20,
        "mu_table": 100,
        "other_table": 50,
        "rejection_table": {"simple": 100_000, "double": 200_000},
        "smc_steps": 500,
        "smc_repeats": 1,
    },
    "heat": {"draws": 1000, "table_size": 40},
    "heat_sweep": {
        "table_sizes": [1, 6, 11, 16, 21, 26, 31, 36, 41, 46],
        "scripts": {"solves": 10_000},
        "text": {"solves": 8_000_000},
    },
    "ma2": {
        "draws": 1000,
        "warmup": 20,
        "mu_table": {"toy": 1000, "flux": 500},
        "other_table": 100,
        "scripts_rejection_table": {"toy": 1_000_000, "flux": 500_000},
        "normaliser_simulations": 1_000_000,
    },
    "mixture": {"draws": 1000, "tolerance": 0.5},
}
