"""What a user types for each feature: in Python, at the command line, and in a study's file.

All of it runs in a folder that holds `models.py`, and each table of `data.py` as a CSV file.
"""

from dataclasses import dataclass, field
from typing import Any

DRAWS = 250  # of each chain; the default of 1,000 would make the whole table too slow
ROUTES = ("Python", "command", "study")


@dataclass(frozen=True)
class Feature:
    """One feature by every route. A route that is left empty does not offer it."""

    python: str  # a script, which has `abcg` and `models` imported
    commands: list[str] = field(default_factory=list)  # the arguments of each call of `abcg`
    studies: dict[str, Any] = field(default_factory=dict)  # that section of a study's file
    after: str | None = None  # the feature whose stored results it starts from

    def has_route(self, route: str) -> bool:
        """Whether a route offers the feature."""
        return bool({"Python": self.python, "command": self.commands, "study": self.studies}[route])


def built(model: str, data: str | None = None) -> str:
    """Return the Python that builds a model on its table."""
    return f"models.{model}(abcg.read_frame('{data or model}.csv'))"


def study(model: str, data: str | None = None, **keys: Any) -> dict[str, Any]:
    """Return a study of one run, by default the fit that `fit` makes with no settings."""
    files = {"model": f"models.py:{model}", "data": f"{data or model}.csv"}
    return files | {"runs": 1} | (keys or {"gibbs": {"draws": DRAWS}})


def fit(model: str, method: str = "gibbs", **settings: Any) -> Feature:
    """Fit a model to its table, and store the run under the model's name."""
    settings = {"draws": DRAWS} | settings
    name = model if method == "gibbs" else method
    flags = " ".join(f"--{key} {value}" for key, value in settings.items())
    return Feature(
        f"abcg.save(abcg.{method}({built(model)}, seed=1, **{settings}), '{name}.nc')",
        [f"fit models.py:{model} {model}.csv --method {method} {flags} --seed 1 -o {name}.nc"],
        {name: study(model, **{method: settings})},
    )


def prediction(model: str, rows: str, *, after: str, given_data: bool) -> Feature:
    """Predict the rows of another table from a model's stored run."""
    arguments = f"abcg.load('{model}.nc'), {built(model)}, abcg.read_frame('{rows}.csv')"
    flags = f"--new {rows}.csv --seed 1" + (" --given-data" if given_data else "")
    return Feature(
        f"abcg.predict({arguments}, given_data={given_data}, seed=1)",
        [f"predict {model}.nc models.py:{model} {model}.csv {flags} -o {model}_predicted.csv"],
        {model: study(model) | {"predict": {"table": f"{rows}.csv", "given_data": given_data}}},
        after,
    )


PRIOR = Feature(
    f"abcg.save(abcg.sample_prior({built('ovens')}, seed=1), 'prior.nc')",
    ["prior models.py:ovens ovens.csv --seed 1 -o prior.nc"],
    {"ovens": study("ovens") | {"sample_prior": {"draws": 1000}}},
    after="exact",
)
PLOT = Feature(  # every study draws its runs
    f"abcg.plot(abcg.load('ovens.nc'), {built('ovens')}, x='extra_minutes').savefig('ovens.png')",
    ["plot ovens.nc models.py:ovens ovens.csv --x extra_minutes"],
    after="exact",
)
# The command takes a log likelihood only as it fits, so each route makes both fits.
COMPARE = Feature(
    f"""
rivals = {{"differ": {built("ovens")}, "alike": {built("like_ovens", "ovens")}}}
runs = {{name: abcg.gibbs(model, draws={DRAWS}, seed=1) for name, model in rivals.items()}}
abcg.compare({{name: abcg.log_likelihood(runs[name], rivals[name]) for name in rivals}})
""",
    [
        f"fit models.py:ovens ovens.csv --draws {DRAWS} --seed 1 --log-likelihood -o differ.nc",
        f"fit models.py:like_ovens ovens.csv --draws {DRAWS} --seed 1 --log-likelihood -o alike.nc",
        "compare differ.nc alike.nc",
    ],
    {"differ": study("ovens"), "alike": study("like_ovens", "ovens")},
)
CALIBRATE = Feature(
    f"abcg.calibrate({built('lamps')}, replicates=20, seed=1)",
    ["calibrate models.py:lamps lamps.csv --replicates 20 --seed 1 --cores 1"],
)
FIT_TABLE = Feature(
    """
table = abcg.read_frame("table.parquet")
observed = abcg.read_frame("seedlings.csv")
abcg.save(abcg.fit_table(table[table["model"] == "clumped"], observed, seed=1), "table.nc")
""",
    ["fit-table table.parquet --observed seedlings.csv --rows-of clumped --seed 1 -o table.nc"],
    after="simulate-table",
)
CHOOSE = Feature(
    "abcg.choose_model(abcg.read_frame('table.parquet'), abcg.read_frame('seedlings.csv'), seed=1)",
    ["choose table.parquet --observed seedlings.csv --seed 1"],
    after="simulate-table",
)


def simulated_table(simulations: int) -> Feature:
    """Simulate a table of two models. A study cannot stop there: it also chooses and fits."""
    rivals = f"'even': {built('even', 'seedlings')}, 'clumped': {built('clumped', 'seedlings')}"
    settings = f"simulations={simulations}, seed=1, output='table.parquet'"
    flags = f"--simulations {simulations} --seed 1 -o table.parquet"
    table = {"simulations": simulations, "rivals": ["models.py:even"]}
    return Feature(
        f"abcg.simulate_table({{{rivals}}}, {settings})",
        [f"simulate models.py:even models.py:clumped seedlings.csv {flags}"],
        {"seedlings": study("clumped", "seedlings", table=table)},
    )


def features(scale: int) -> dict[str, Feature]:
    """Return every feature by name, for input of `scale` times the small size."""
    return {
        "exact": fit("ovens"),
        "prior": PRIOR,
        "predict": prediction("ovens", "later_loaves", after="exact", given_data=False),
        "plot": PLOT,
        "kalman": fit("wells"),
        "kalman-forecast": prediction("wells", "later_months", after="kalman", given_data=True),
        "particles": fit("ponds"),
        "particles-forecast": prediction(
            "ponds", "later_years", after="particles", given_data=True
        ),
        "table-steps": fit("lamps"),
        "rejection": fit("lamps", "rejection"),
        "smc": fit("lamps", "smc"),
        "simulate-table": simulated_table(2000 * scale),
        "fit-table": FIT_TABLE,
        "choose": CHOOSE,
        "read": Feature("abcg.read_frame('deliveries.csv')"),
        "compare": COMPARE,
        "calibrate": CALIBRATE,
        "crossed": fit("tasting"),
        "regression": fit("shops"),
        "emulated": fit("flasks", likelihood="emulated", budget=1000),
        "learned": fit("depots", likelihood="learned", budget=3000),
    }
