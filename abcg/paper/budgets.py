"""Checks of the experiments' budgets: those that no run could meet, and those not the paper's."""

from collections.abc import Iterator, Mapping
from typing import Any

from abcg.paper.published import BUDGETS, SCORED_EXPERIMENTS
from abcg.studies.config import Config, memory_problems, table_problems

# The numbers in one draw of all of a model's parameters.
_NORMAL = 21
_GK = 54
_HEAT = 20
_MA2 = 47
_MIXTURE = 2

_OBSERVATIONS_PER_GROUP = 10  # in the Normal model
_FLUX_SERIES = 7


def problems(config: Config) -> Iterator[str]:
    """Say what is wrong with a configuration that fits the schema, a sentence for each fault."""
    for name in set(SCORED_EXPERIMENTS) & set(config["studies"]):
        yield f"studies.{name}: the predictive table has an experiment of that name; choose another"
    for name, key in (("gk", "rejection_table"), ("ma2", "scripts_rejection_table")):
        for variant, table in config[name][key].items():
            yield from table_problems(f"{name}.{key}.{variant}", table, config[name]["draws"])
    yield from _sweep_problems(config["heat_sweep"])
    yield from memory_problems(config, _arrays_of_the_paper(config))
    yield from memory_problems(config, _arrays_beyond_the_paper(config))


def changed_budgets(config: Config, experiment: str) -> list[str]:
    """List the keys of an experiment's budgets that differ from the paper's, with their values."""
    section = "ma2" if experiment in ("ma2_toy", "ma2_flux") else experiment
    return list(_changes(section, config[section], BUDGETS[section]))


def _changes(key: str, configured: Any, published: Any) -> Iterator[str]:
    if isinstance(published, Mapping):
        for name, value in published.items():
            yield from _changes(f"{key}.{name}", configured[name], value)
    elif configured != published:
        yield f"{key} = {configured}"


def _sweep_problems(sweep: Mapping[str, Any]) -> Iterator[str]:
    fewest_solves = 2 * _HEAT * max(sweep["table_sizes"])
    for reading in ("scripts", "text"):
        if sweep[reading]["repeats"] == 1:
            yield f"heat_sweep.{reading}.repeats must be 0, or at least 2 to give a variance"
        if sweep[reading]["repeats"] and sweep[reading]["solves"] < fewest_solves:
            yield (
                f"heat_sweep.{reading}.solves must be at least {fewest_solves}, "
                "which is two iterations with the largest table"
            )


def _arrays_of_the_paper(config: Config) -> Iterator[tuple[str, int]]:
    """Lower bounds on the numbers that a run holds at once, each with the keys that set it.

    Reference tables are absent, because rejection streams them.
    """
    normal = config["normal"]
    yield "normal.draws", normal["draws"] * _NORMAL
    yield "normal.table_sizes", max(normal["table_sizes"]) * _NORMAL
    for key in ("draws", "table_size", "particles"):
        yield f"normal.comparison.{key}", normal["comparison"][key] * _NORMAL

    gk = config["gk"]
    for key in ("draws", "mu_table", "other_table"):
        yield f"gk.{key}", gk[key] * _GK
    yield "gk.smc_repeats × gk.draws", gk["smc_repeats"] * gk["draws"]

    for key in ("draws", "table_size"):
        yield f"heat.{key}", config["heat"][key] * _HEAT
    sweep = config["heat_sweep"]
    for reading in ("scripts", "text"):
        draws = sweep[reading]["solves"] // (_HEAT * min(sweep["table_sizes"]))
        yield f"heat_sweep.{reading} (solves × repeats)", draws * sweep[reading]["repeats"]

    ma2 = config["ma2"]
    yield "ma2.draws", ma2["draws"] * _MA2
    yield "ma2.mu_table", max(ma2["mu_table"].values()) * _MA2
    yield "ma2.other_table", ma2["other_table"] * _MA2
    yield "ma2.normaliser_simulations", ma2["normaliser_simulations"] * _FLUX_SERIES

    mixture = config["mixture"]
    yield "mixture.draws × mixture.chains", mixture["draws"] * mixture["chains"] * _MIXTURE


def _arrays_beyond_the_paper(config: Config) -> Iterator[tuple[str, int]]:
    """The same bounds, for the experiments that the paper does not have."""
    yield "heat_scores.gibbs_tables", max(config["heat_scores"]["gibbs_tables"]) * _HEAT

    efficiency = config["efficiency"]
    yield "efficiency.draws", efficiency["draws"] * _NORMAL
    for key in ("gibbs_tables", "regression_tables"):
        yield f"efficiency.{key}", max(efficiency[key]) * _NORMAL

    scaling = config["scaling"]
    per_group = max(scaling["draws"], scaling["table_size"], _OBSERVATIONS_PER_GROUP)
    yield "scaling (groups × draws or table_size)", max(scaling["groups"]) * per_group
