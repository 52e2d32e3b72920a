"""The runs of each experiment, listed from the configuration.

A run is a name, `<experiment>/<variant>/<method>/run_000`, and the arguments of a function in
`abcg.paper.sampling`. No sampler is imported here, so a workflow with nothing to do ends quickly.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from abcg.paper import inputs
from abcg.runs import Run, run_seed
from abcg.runs.code import PACKAGE
from abcg.studies.config import Config
from abcg.studies.listing import study_runs

SAMPLE = "abcg.paper.sampling:sample"
SWEEP = "abcg.paper.sampling:sample_sweep"
# What those two use from above the sampling layers.
CODE = (PACKAGE / "paper" / "problems.py", PACKAGE / "studies" / "sampling.py")

READINGS = ("scripts", "text")
HEAT_BLOCKS = 20
# Chains, and their length in those of ABC-Gibbs. About one draw in 25 of the slowest θ is
# effective, so these give the exact posterior about as many as ABC-Gibbs keeps.
EXACT_CHAINS, EXACT_LENGTH = 4, 5
# SMC moves all parameters with one covariance matrix, which its particles must estimate.
MOST_GROUPS_FOR_SMC = 100

# Rough seconds for one simulated data set. They only decide which runs start first.
_SECONDS = {"normal": 2e-6, "gk": 3e-5, "heat": 1e-6, "ma2": 3e-6, "mixture": 1e-6}
_SECONDS_PER_ITERATION = {"heat": 8e-4}
_SECONDS_TO_TRAIN = 30.0

Options = dict[str, Any]


def list_runs(config: Config, experiments: Iterable[str]) -> list[Run]:
    """Every run of these experiments. The flux runs are left out while their file is missing."""
    return [run for experiment in experiments for run in _EXPERIMENTS[experiment](config)]


def model_of(run: Run) -> str:
    """The name of the model that a run fits, in an experiment or in a study."""
    return run.settings["problem"]["name"] if "problem" in run.settings else run.settings["model"]


def _normal(config: Config) -> Iterator[Run]:
    """Figure 1 varies the table; figures 2 and 9 compare the methods on 20 groups and on 2."""
    section = config["normal"]
    for table in section["table_sizes"]:
        methods = _at_equal_cost(section, table)
        problem = {"name": "normal", "groups": 20}
        yield from _runs(f"normal/tables_{table}", config["other_runs"], problem, methods, table)

    section = section["comparison"]
    methods = _at_equal_cost(section, section["table_size"])
    methods["smc"] = {"draws": section["particles"], "steps": section["smc_steps"]}
    for groups in (20, 2):
        problem = {"name": "normal", "groups": groups}
        folder = f"normal/groups_{groups}"
        yield from _runs(folder, section["runs"], problem, methods, section["table_size"])


def _gk(config: Config) -> Iterator[Run]:
    section = config["gk"]
    draws = section["draws"]
    for variant, shared in (("simple", ["alpha"]), ("double", ["alpha", "B", "g", "k"])):
        tables = {"mu": section["mu_table"]} | dict.fromkeys(shared, section["other_table"])
        smc = {"draws": draws, "steps": section["smc_steps"], "repeats": section["smc_repeats"]}
        methods = {
            "gibbs": _gibbs(section, tables),
            "rejection": {"draws": draws, "table_size": section["rejection_table"][variant]},
            "smc": smc,
        }
        problem = {"name": "gk", "variant": variant, "seed": _data_seed(config, "gk")}
        yield from _runs(f"gk/{variant}", config["other_runs"], problem, methods)


def _heat(config: Config) -> Iterator[Run]:
    section = config["heat"]
    methods = _at_equal_cost(section, section["table_size"], blocks=HEAT_BLOCKS)
    for reading in READINGS:
        problem = {"name": "heat", "reading": reading, "seed": _data_seed(config, "heat")}
        scored = config["predictive_repeats"]
        yield from _runs(f"heat/{reading}", config["runs"], problem, methods, scored=scored)
    yield from _exact_heat(config, "heat", scored)


def _exact_heat(config: Config, experiment: str, scored: int = 0) -> Iterator[Run]:
    """The readings differ only in their blocks, so they share one exact posterior."""
    problem = {"name": "heat", "reading": "text", "seed": _data_seed(config, "heat")}
    methods = {"exact": {"draws": EXACT_LENGTH * config["heat"]["draws"], "chains": EXACT_CHAINS}}
    yield from _runs(f"{experiment}/both", 1, problem, methods, scored=scored)


def _heat_sweep(config: Config) -> Iterator[Run]:
    """Figure 7: one budget, spent on few iterations with large tables or many with small ones."""
    section = config["heat_sweep"]
    for reading in READINGS:
        solves, repeats = section[reading]["solves"], section[reading]["repeats"]
        problem = {"name": "heat", "reading": reading, "seed": _data_seed(config, "heat")}
        for table in section["table_sizes"] if repeats else ():
            chain = {"draws": solves // (HEAT_BLOCKS * table)}
            for method, options in _at_equal_cost(chain, table, blocks=HEAT_BLOCKS).items():
                settings = {"problem": problem, "method": method, "options": options}
                yield Run(
                    name=f"heat_sweep/{reading}_{table}/{method}/run_000",
                    function=SWEEP,
                    code=CODE,
                    settings=settings | {"repeats": repeats, "table_size": table},
                    cost=repeats * solves * _SECONDS["heat"] + _cost(problem, method, options),
                )
    yield from _exact_heat(config, "heat_sweep")


def _ma2(config: Config, series: str) -> Iterator[Run]:
    experiment, section = f"ma2_{series}", config["ma2"]
    if not inputs.can_run(config, experiment):
        return
    tables = _ma2_tables(section, series)
    # The steps for α and ς simulate no series, so they add nothing to the cost.
    rejection_tables = {
        "text": (section["warmup"] + section["draws"]) * (tables["beta"] + tables["sigma"]),
        "scripts": section["scripts_rejection_table"][series],
    }
    for reading in READINGS:
        methods = {
            "gibbs": _gibbs(section, tables),
            "rejection": {"draws": section["draws"], "table_size": rejection_tables[reading]},
        }
        files = inputs.data_files(config, experiment)
        files["normalisers"] = inputs.normalisers_path(config, experiment, reading)
        yield from _runs(
            f"{experiment}/{reading}",
            config["runs"],
            ma2_problem(config, experiment, reading),
            methods,
            scored=config["predictive_repeats"],
            files=files,
        )


def _ma2_tables(section: Options, series: str) -> dict[str, int]:
    others: int = section["other_table"]
    return {
        "beta": section["mu_table"][series],
        "sigma": others,
        "alpha": others,
        "varsigma": others,
    }


def _ma2_accuracy(config: Config) -> Iterator[Run]:
    """Every method on the toy series. All but the surrogate have the paper's budget."""
    section, own = config["ma2"], config["ma2_accuracy"]
    tables = _ma2_tables(section, "toy")
    simulated = tables["beta"] + tables["sigma"]
    methods = _at_equal_cost(section, simulated)
    methods |= dict.fromkeys(("gibbs", "regression"), _gibbs(section, tables))
    methods["smc"] = {"draws": section["draws"], "steps": simulated}
    if own["surrogate_budget"]:
        methods["surrogate"] = {"draws": section["draws"], "budget": own["surrogate_budget"]}
    files = inputs.data_files(config, "ma2_toy")
    files["normalisers"] = inputs.normalisers_path(config, "ma2_toy", "text")
    problem = ma2_problem(config, "ma2_toy", "text")
    yield from _runs("ma2_accuracy/text", own["runs"], problem, methods, files=files)


def ma2_problem(config: Config, experiment: str, reading: str) -> Options:
    return {"name": "ma2", "reading": reading, "seed": _data_seed(config, experiment)}


def _mixture(config: Config) -> Iterator[Run]:
    section = config["mixture"]
    shared = {"draws": section["draws"], "tolerance": section["tolerance"]}
    methods = {"gibbs": shared | {"warmup": 0, "chains": section["chains"]}, "rejection": shared}
    yield from _runs("mixture/paper", config["other_runs"], {"name": "mixture"}, methods)


def _efficiency(config: Config) -> Iterator[Run]:
    """Error against simulations spent, on the paper's Normal data."""
    section = config["efficiency"]
    problem = {"name": "normal", "groups": 20}
    for method in ("gibbs", "regression", "rejection"):
        for table in section[f"{method}_tables"]:
            methods = {method: _at_equal_cost(section, table, regression=True)[method]}
            yield from _runs(f"efficiency/tables_{table}", section["runs"], problem, methods, table)
    for steps in section["smc_steps"]:
        methods = {"smc": {"draws": section["draws"], "steps": steps}}
        yield from _runs(f"efficiency/steps_{steps}", section["runs"], problem, methods)
    for budget in section["surrogate_budgets"]:
        methods = {"surrogate": {"draws": section["draws"], "budget": budget}}
        yield from _runs(f"efficiency/budget_{budget}", section["runs"], problem, methods)


def _scaling(config: Config) -> Iterator[Run]:
    """Error against the number of groups, at the same number of simulations per group."""
    section = config["scaling"]
    table = section["table_size"]
    for groups in section["groups"]:
        methods = _at_equal_cost(section, table, regression=True)
        if groups <= MOST_GROUPS_FOR_SMC:
            methods["smc"] = {"draws": section["draws"], "steps": table}
        problem = {"name": "normal", "groups": groups, "seed": _data_seed(config, "scaling")}
        yield from _runs(f"scaling/groups_{groups}", section["runs"], problem, methods, table)


def _gibbs(section: Options, table_size: int | dict[str, int]) -> Options:
    warmup = section.get("warmup", 0)
    return {"draws": section["draws"], "warmup": warmup, "table_size": table_size}


def _at_equal_cost(
    section: Options, table_size: int, *, blocks: int = 1, regression: bool = False
) -> dict[str, Options]:
    """ABC-Gibbs, and rejection with as many simulations, those of the warm-up included.

    `blocks` counts the blocks whose candidates each simulate the data.
    """
    gibbs = _gibbs(section, table_size)
    simulations = (gibbs["warmup"] + gibbs["draws"]) * table_size * blocks
    methods = {"gibbs": gibbs, "rejection": {"draws": gibbs["draws"], "table_size": simulations}}
    return methods | {"regression": gibbs} if regression else methods


def _runs(
    folder: str,
    count: int,
    problem: Options,
    methods: dict[str, Options],
    table_size: int | None = None,
    *,
    scored: int = 0,
    files: dict[str, Path] | None = None,
) -> Iterator[Run]:
    for method, options in methods.items():
        settings = {"problem": problem, "method": method, "options": options, "scored": scored}
        if table_size and method != "smc":
            settings["table_size"] = table_size
        for number in range(count):
            yield Run(
                name=f"{folder}/{method}/run_{number:03d}",
                function=SAMPLE,
                code=CODE,
                settings=settings,
                inputs=files or {},
                outputs=("samples", "distances") if scored else ("samples",),
                cost=_cost(problem, method, options),
            )


def _cost(problem: Options, method: str, options: Options) -> float:
    seconds = _SECONDS[problem["name"]] * problem.get("groups", 20) / 20
    table = options.get("table_size", 1)
    if method in ("surrogate", "exact"):
        return _SECONDS_TO_TRAIN
    if method == "rejection":
        return seconds * table
    if method == "smc":
        return seconds * options["draws"] * options["steps"] * options.get("repeats", 1)
    candidates = sum(table.values()) if isinstance(table, dict) else table
    overhead = _SECONDS_PER_ITERATION.get(problem["name"], 2e-4)
    return options["draws"] * (seconds * candidates + overhead)


def _data_seed(config: Config, name: str) -> int:
    return run_seed(config["seed"], f"data/{name}")


# In the paper's order, which every table follows.
_EXPERIMENTS: dict[str, Callable[[Config], Iterator[Run]]] = {
    "normal": _normal,
    "gk": _gk,
    "heat_sweep": _heat_sweep,
    "heat": _heat,
    "ma2_toy": lambda config: _ma2(config, "toy"),
    "ma2_flux": lambda config: _ma2(config, "flux"),
    "mixture": _mixture,
    "efficiency": _efficiency,
    "scaling": _scaling,
    "ma2_accuracy": _ma2_accuracy,
    "studies": study_runs,
}
EXPERIMENTS = tuple(_EXPERIMENTS)
