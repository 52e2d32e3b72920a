"""Budgets that no run could meet: too few simulations for the draws, or too much memory."""

from collections.abc import Iterator

from abcg.studies.config import Config, memory_problems, table_problems

# Values in one draw of all the parameters, and in one simulated data set where it is held whole.
_NORMAL, _GK, _HEAT, _MA2, _MIXTURE = 21, 54, 20, 47, 2
_OBSERVATIONS_PER_GROUP = 10


def problems(config: Config) -> Iterator[str]:
    for name in {"heat", "ma2_toy", "ma2_flux"} & set(config["studies"]):
        yield f"studies.{name}: the predictive table has an experiment of that name; choose another"
    for name, key in (("gk", "rejection_table"), ("ma2", "scripts_rejection_table")):
        for variant, table in config[name][key].items():
            yield from table_problems(f"{name}.{key}.{variant}", table, config[name]["draws"])

    sweep = config["heat_sweep"]
    least = 2 * _HEAT * max(sweep["table_sizes"])
    for reading in ("scripts", "text"):
        if sweep[reading]["repeats"] == 1:
            yield f"heat_sweep.{reading}.repeats must be 0, or at least 2 to give a variance"
        if sweep[reading]["repeats"] and sweep[reading]["solves"] < least:
            yield (
                f"heat_sweep.{reading}.solves must be at least {least}, "
                "which is two iterations with the largest table"
            )

    yield from memory_problems(config, _arrays(config))


def _arrays(config: Config) -> Iterator[tuple[str, int]]:
    """Lower bounds on the numbers that a run holds at once, by the keys that set them.

    Reference tables are absent, because rejection streams them.
    """
    normal, gk, ma2, sweep = (config[name] for name in ("normal", "gk", "ma2", "heat_sweep"))
    efficiency, scaling, mixture = (config[name] for name in ("efficiency", "scaling", "mixture"))
    comparison = normal["comparison"]

    yield "normal.draws", normal["draws"] * _NORMAL
    yield "normal.table_sizes", max(normal["table_sizes"]) * _NORMAL
    for key in ("draws", "table_size", "particles"):
        yield f"normal.comparison.{key}", comparison[key] * _NORMAL
    for key in ("draws", "mu_table", "other_table"):
        yield f"gk.{key}", gk[key] * _GK
    yield "gk.smc_repeats × gk.draws", gk["smc_repeats"] * gk["draws"]
    for key in ("draws", "table_size"):
        yield f"heat.{key}", config["heat"][key] * _HEAT
    for reading in ("scripts", "text"):
        draws = sweep[reading]["solves"] // (_HEAT * min(sweep["table_sizes"]))
        yield f"heat_sweep.{reading} (solves × repeats)", draws * sweep[reading]["repeats"]
    yield "ma2.draws", ma2["draws"] * _MA2
    yield "ma2.mu_table", max(ma2["mu_table"].values()) * _MA2
    yield "ma2.other_table", ma2["other_table"] * _MA2
    yield "ma2.normaliser_simulations", ma2["normaliser_simulations"] * 7
    yield "mixture.draws × mixture.chains", mixture["draws"] * mixture["chains"] * _MIXTURE
    yield "efficiency.draws", efficiency["draws"] * _NORMAL
    for key in ("gibbs_tables", "regression_tables"):
        yield f"efficiency.{key}", max(efficiency[key]) * _NORMAL
    per_group = max(scaling["draws"], scaling["table_size"], _OBSERVATIONS_PER_GROUP)
    yield "scaling (groups × draws or table_size)", max(scaling["groups"]) * per_group
