"""The runs of each experiment, listed from the configuration.

A run has a name, `<experiment>/<variant>/<method>/run_<number>`, from which its seed follows. Its
settings are the arguments of a function in `abcg.paper.sampling`. No sampler is imported here, so
that a workflow with nothing to do ends quickly.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from abcg.paper import inputs
from abcg.paper.costs import expected_seconds, expected_sweep_seconds
from abcg.runs import Run, run_seed
from abcg.runs.code import PACKAGE
from abcg.studies.config import Config
from abcg.studies.listing import study_runs

SAMPLE = "abcg.paper.sampling:sample"
SWEEP = "abcg.paper.sampling:sample_sweep"
# The files above the sampling layers that those two functions use. An edit to one outdates a run.
CODE = (PACKAGE / "paper" / "problems.py", PACKAGE / "studies" / "sampling.py")

NETWORKS = "networks"  # stands among the models whose kernels are compiled, for the learned runs
READINGS = ("scripts", "text")
NORMAL_GROUPS = 20  # in the paper's data
HEAT_BLOCKS = 20  # one for each conductivity
# The exact heat posterior keeps 20 times the draws of ABC-Gibbs, since few of the slowest θ's are
# effective. It takes many short chains, as a move of them all costs little more than of one.
EXACT_CHAINS = 80
EXACT_LENGTH = 0.25  # the draws that each chain keeps, over those of ABC-Gibbs
EXACT_THINNING = 3
# SMC moves all parameters with one covariance matrix, which its particles must estimate.
MOST_GROUPS_FOR_SMC = 100

Options = dict[str, Any]


@dataclass(frozen=True)
class Variant:
    """One data set of an experiment, and the methods that fit it."""

    name: str  # `<experiment>/<variant>`
    problem: Options  # the arguments of `abcg.paper.problems.make_problem`
    methods: dict[str, Options]  # each method's settings, by its name
    table_size: int | None = None  # of ABC-Gibbs; it labels the runs of equal cost too
    scored: bool = False  # whether each run measures its posterior-predictive distance
    files: dict[str, Path] = field(default_factory=dict)  # what the problem reads, by argument


def list_runs(config: Config, experiments: Iterable[str]) -> list[Run]:
    """List every run of these experiments, less those of the flux while its file is missing."""
    return [run for experiment in experiments for run in _EXPERIMENTS[experiment](config)]


def model_of(run: Run) -> str:
    """Return the name of the model that a run fits, in an experiment or in a study."""
    if "problem" in run.settings:
        return run.settings["problem"]["name"]
    return run.settings.get("model", "")  # a study on a reference table may have none, or several


def ma2_problem(config: Config, experiment: str, reading: str) -> Options:
    """Describe the MA(2) problem of an experiment. Its seed serves only a stand-in for the data."""
    return {"name": "ma2", "reading": reading, "seed": _data_seed(config, experiment)}


def _normal(config: Config) -> Iterator[Run]:
    """Figure 1 varies the table; figures 2 and 9 compare the methods on 20 groups and on 2."""
    section = config["normal"]
    problem = {"name": "normal", "groups": NORMAL_GROUPS}
    for table in section["table_sizes"]:
        variant = Variant(f"normal/tables_{table}", problem, _at_equal_cost(section, table), table)
        yield from _runs(config, variant, config["other_runs"])

    comparison = section["comparison"]
    table = comparison["table_size"]
    methods = _at_equal_cost(comparison, table)
    methods["smc"] = {"draws": comparison["particles"], "steps": comparison["smc_steps"]}
    for groups in (NORMAL_GROUPS, 2):
        variant = Variant(f"normal/groups_{groups}", problem | {"groups": groups}, methods, table)
        yield from _runs(config, variant, comparison["runs"])


def _gk(config: Config) -> Iterator[Run]:
    """Figures 4 to 6: three methods on the simple g-and-k model and on the double one."""
    section = config["gk"]
    draws = section["draws"]
    for model, shared in (("simple", ["alpha"]), ("double", ["alpha", "B", "g", "k"])):
        tables = {"mu": section["mu_table"]} | dict.fromkeys(shared, section["other_table"])
        smc = {"draws": draws, "steps": section["smc_steps"], "repeats": section["smc_repeats"]}
        methods = {
            "gibbs": _gibbs(section, tables),
            "rejection": {"draws": draws, "table_size": section["rejection_table"][model]},
            "smc": smc,
        }
        problem = {"name": "gk", "variant": model, "seed": _data_seed(config, "gk")}
        yield from _runs(config, Variant(f"gk/{model}", problem, methods), config["other_runs"])


def _heat(config: Config) -> Iterator[Run]:
    """Figure 8, and the heat equation's rows of the predictive table."""
    section = config["heat"]
    methods = _at_equal_cost(section, section["table_size"], blocks=HEAT_BLOCKS)
    for reading in READINGS:
        variant = Variant(f"heat/{reading}", _heat_problem(config, reading), methods, scored=True)
        yield from _runs(config, variant, config["runs"])
    yield from _exact_heat(config, "heat", scored=True)


def _exact_heat(config: Config, experiment: str, *, scored: bool) -> Iterator[Run]:
    """One run of the exact posterior serves both readings, which differ only in their blocks."""
    draws = math.ceil(EXACT_LENGTH * config["heat"]["draws"])
    chains = {"chains": EXACT_CHAINS, "warmup": draws // 5, "thinning": EXACT_THINNING}
    methods = {"exact": {"draws": draws, **chains}}
    variant = Variant(f"{experiment}/both", _heat_problem(config, "text"), methods, scored=scored)
    return _runs(config, variant, 1)


def _heat_scores(config: Config) -> Iterator[Run]:
    """The predictive distance of each method against its table's size, in the scripts' reading."""
    problem = _heat_problem(config, "scripts")
    draws = config["heat"]["draws"]
    section = config["heat_scores"]
    settings = [("gibbs", _gibbs(config["heat"], table)) for table in section["gibbs_tables"]]
    settings += [
        ("rejection", {"draws": draws, "table_size": table})
        for table in section["rejection_tables"]
        if table >= draws  # a smaller table cannot give that many draws
    ]
    for method, options in settings:
        table = options["table_size"]
        name = f"heat_scores/tables_{table}"
        variant = Variant(name, problem, {method: options}, table, scored=True)
        yield from _runs(config, variant, config["other_runs"])


def _heat_sweep(config: Config) -> Iterator[Run]:
    """Figure 7: one budget, spent on few iterations with large tables or many with small ones.

    One run holds all the repeats of a point of the figure.
    """
    section = config["heat_sweep"]
    for reading in READINGS:
        solves = section[reading]["solves"]
        repeats = section[reading]["repeats"]
        if not repeats:
            continue
        problem = _heat_problem(config, reading)
        for table in section["table_sizes"]:
            chain = {"draws": solves // (HEAT_BLOCKS * table)}
            for method, options in _at_equal_cost(chain, table, blocks=HEAT_BLOCKS).items():
                settings = {"problem": problem, "method": method, "options": options}
                yield Run(
                    name=f"heat_sweep/{reading}_{table}/{method}/run_{config['first_run']:03d}",
                    function=SWEEP,
                    code=CODE,
                    settings=settings | {"repeats": repeats, "table_size": table},
                    cost=expected_sweep_seconds(problem, method, options, repeats * solves),
                )
    yield from _exact_heat(config, "heat_sweep", scored=False)


def _heat_problem(config: Config, reading: str) -> Options:
    return {"name": "heat", "reading": reading, "seed": _data_seed(config, "heat")}


def _ma2(config: Config, series: str) -> Iterator[Run]:
    """Figure 11 or 12, and the rows of the predictive table, for the `toy` or `flux` series."""
    experiment = f"ma2_{series}"
    if not inputs.can_run(config, experiment):
        return
    section = config["ma2"]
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
        problem = ma2_problem(config, experiment, reading)
        files = _ma2_files(config, experiment, reading)
        variant = Variant(f"{experiment}/{reading}", problem, methods, scored=True, files=files)
        yield from _runs(config, variant, config["runs"])


def _ma2_accuracy(config: Config) -> Iterator[Run]:
    """Every method on the toy series. All but the surrogate have the paper's budget."""
    section = config["ma2"]
    tables = _ma2_tables(section, "toy")
    simulations_per_iteration = tables["beta"] + tables["sigma"]
    methods = _at_equal_cost(section, simulations_per_iteration)
    methods["gibbs"] = _gibbs(section, tables)
    methods["regression"] = _gibbs(section, tables)
    methods["smc"] = {"draws": section["draws"], "steps": simulations_per_iteration}
    if budget := config["ma2_accuracy"]["surrogate_budget"]:
        methods["surrogate"] = {"draws": section["draws"], "budget": budget}
    problem = ma2_problem(config, "ma2_toy", "text")
    files = _ma2_files(config, "ma2_toy", "text")
    variant = Variant("ma2_accuracy/text", problem, methods, files=files)
    return _runs(config, variant, config["ma2_accuracy"]["runs"])


def _ma2_tables(section: Options, series: str) -> dict[str, int]:
    """The table's size for each block of the MA(2) model."""
    other = section["other_table"]
    return {"beta": section["mu_table"][series], "sigma": other, "alpha": other, "varsigma": other}


def _ma2_files(config: Config, experiment: str, reading: str) -> dict[str, Path]:
    normalisers = inputs.normalisers_path(config, experiment, reading)
    return inputs.data_files(config, experiment) | {"normalisers": normalisers}


def _mixture(config: Config) -> Iterator[Run]:
    """Figure 13: the counter-example, at a fixed tolerance."""
    section = config["mixture"]
    shared = {"draws": section["draws"], "tolerance": section["tolerance"]}
    methods = {"gibbs": shared | {"warmup": 0, "chains": section["chains"]}, "rejection": shared}
    variant = Variant("mixture/paper", {"name": "mixture"}, methods)
    return _runs(config, variant, config["other_runs"])


def _efficiency(config: Config) -> Iterator[Run]:
    """Error against simulations spent, on the paper's Normal data."""
    section = config["efficiency"]
    problem = {"name": "normal", "groups": NORMAL_GROUPS}
    variants = []
    for method in ("gibbs", "regression", "rejection"):
        for table in section[f"{method}_tables"]:
            methods = {method: _at_equal_cost(section, table, regression=True)[method]}
            variants.append(Variant(f"efficiency/tables_{table}", problem, methods, table))
    for steps in section["smc_steps"]:
        methods = {"smc": {"draws": section["draws"], "steps": steps}}
        variants.append(Variant(f"efficiency/steps_{steps}", problem, methods))
    for budget in section["surrogate_budgets"]:
        methods = {"surrogate": {"draws": section["draws"], "budget": budget}}
        variants.append(Variant(f"efficiency/budget_{budget}", problem, methods))
    for variant in variants:
        yield from _runs(config, variant, section["runs"])


def _scaling(config: Config) -> Iterator[Run]:
    """Error against the number of groups, at the same number of simulations per group."""
    section = config["scaling"]
    table = section["table_size"]
    for groups in section["groups"]:
        methods = _at_equal_cost(section, table, regression=True)
        if groups <= MOST_GROUPS_FOR_SMC:
            methods["smc"] = {"draws": section["draws"], "steps": table}
        problem = {"name": "normal", "groups": groups, "seed": _data_seed(config, "scaling")}
        variant = Variant(f"scaling/groups_{groups}", problem, methods, table)
        yield from _runs(config, variant, section["runs"])


def _gibbs(section: Options, table_size: int | dict[str, int]) -> Options:
    """The settings of ABC-Gibbs with these tables, and a section's draws and warm-up."""
    warmup = section.get("warmup", 0)
    return {"draws": section["draws"], "warmup": warmup, "table_size": table_size}


def _at_equal_cost(
    section: Options, table_size: int, *, blocks: int = 1, regression: bool = False
) -> dict[str, Options]:
    """The settings of ABC-Gibbs, and of rejection with as many simulations, warm-up included.

    `blocks` counts the blocks whose candidates each simulate the data. With `regression`, the
    regression step is a third method, on the same tables.
    """
    gibbs = _gibbs(section, table_size)
    simulations = (gibbs["warmup"] + gibbs["draws"]) * table_size * blocks
    methods = {"gibbs": gibbs, "rejection": {"draws": gibbs["draws"], "table_size": simulations}}
    if regression:
        methods["regression"] = gibbs
    return methods


def _runs(config: Config, variant: Variant, count: int) -> Iterator[Run]:
    """`count` runs of each of a variant's methods, which differ in their number and so in seed."""
    for method, options in variant.methods.items():
        settings = {
            "problem": variant.problem,
            "method": method,
            "options": options,
            "scored": config["predictive_repeats"] if variant.scored else 0,
        }
        if variant.table_size and method != "smc":
            settings["table_size"] = variant.table_size
        for number in range(config["first_run"], config["first_run"] + count):
            yield Run(
                name=f"{variant.name}/{method}/run_{number:03d}",
                function=SAMPLE,
                code=CODE,
                settings=settings,
                inputs=variant.files,
                outputs=("samples", "distances") if variant.scored else ("samples",),
                cost=expected_seconds(variant.problem, method, options),
            )


def _data_seed(config: Config, name: str) -> int:
    """The seed of a simulated data set, which all the runs on it share."""
    return run_seed(config["seed"], f"data/{name}")


# In the paper's order, which every table follows.
_EXPERIMENTS: dict[str, Callable[[Config], Iterator[Run]]] = {
    "normal": _normal,
    "gk": _gk,
    "heat_sweep": _heat_sweep,
    "heat": _heat,
    "heat_scores": _heat_scores,
    "ma2_toy": partial(_ma2, series="toy"),
    "ma2_flux": partial(_ma2, series="flux"),
    "mixture": _mixture,
    "efficiency": _efficiency,
    "scaling": _scaling,
    "ma2_accuracy": _ma2_accuracy,
    "studies": study_runs,
}
EXPERIMENTS = tuple(_EXPERIMENTS)
