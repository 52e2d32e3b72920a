"""Budgets that no run could meet: too few simulations for the draws, or too much memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from abcg.errors import AbcgError

Config = dict[str, Any]

# Values in one draw of all the parameters, and in one simulated data set where it is held whole.
_NORMAL, _GK, _HEAT, _MA2, _MIXTURE = 21, 54, 20, 47, 2
_OBSERVATIONS_PER_GROUP = 10
# Draws exist twice while they are stored: as arrays, and as the bytes of the file.
_BYTES_PER_VALUE = 2 * 8


def problems(config: Config) -> Iterator[str]:
    for key, table, draws in _reference_tables(config):
        if table < draws:
            yield f"{key} is {table}, but rejection must keep {draws} draws; raise it"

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

    if memory := _memory(config["cluster"]):
        for keys, values in _arrays(config):
            if (needed := values * _BYTES_PER_VALUE) > memory:
                yield (
                    f"{keys} would need at least {needed / 1e9:,.1f} GB for one run, and a "
                    f"worker has at most {memory / 1e9:,.1f} GB; lower it"
                )


def _reference_tables(config: Config) -> Iterator[tuple[str, int, int]]:
    """Each reference table that is set directly: its key, its size, and the draws it must give."""
    for name, key in (("gk", "rejection_table"), ("ma2", "scripts_rejection_table")):
        for variant, table in config[name][key].items():
            yield f"{name}.{key}.{variant}", table, config[name]["draws"]
    for name, study in config["studies"].items():
        if "table_size" in (rejection := study.get("rejection", {})):
            key = f"studies.{name}.rejection.table_size"
            yield key, rejection["table_size"], rejection.get("draws", 1000)


def _arrays(config: Config) -> Iterator[tuple[str, int]]:
    """Lower bounds on the numbers that a run holds at once, by the keys that set them.

    Reference tables are absent, because rejection streams them.
    """
    normal, gk, ma2, sweep = (config[name] for name in ("normal", "gk", "ma2", "heat_sweep"))
    efficiency, scaling, mixture = (config[name] for name in ("efficiency", "scaling", "mixture"))
    comparison = normal["comparison"]

    yield "predictive_repeats", config["predictive_repeats"]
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
    for name, study in config["studies"].items():
        for method in study["methods"]:
            options = study.get(method, {})
            draws = options.get("draws", 1) * options.get("chains", 1)
            yield f"studies.{name}.{method}.draws", draws
        if isinstance(table := study.get("gibbs", {}).get("table_size"), int):
            yield f"studies.{name}.gibbs.table_size", table


def _memory(cluster: Config) -> int | None:
    """The most bytes that one worker could have, where that can be known from here."""
    if cluster["kind"] == "local":
        total = psutil.virtual_memory().total
        with suppress(OSError, ValueError):  # a container may allow less than its host has
            total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return total
    if (memory := (cluster.get("job") or {}).get("memory")) is None:
        return None
    from dask.utils import parse_bytes

    try:
        return parse_bytes(memory)
    except (TypeError, ValueError, AttributeError):
        raise AbcgError(
            f"in the configuration, cluster.job.memory must be a size such as 2GB, not {memory!r}"
        ) from None
