"""Whole studies from their YAML, computed in the test's own process."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from abcg.paper.configuration import configure, read_files
from abcg.runs.resume import specs
from abcg.runs.worker import compute
from abcg.studies import formats
from abcg.studies.listing import study_runs
from abcg.studies.results import Results
from abcg.studies.tables import study_table

MODELS = """
import numpy as np, abcg

def pooled(data, noise=1.0, prior={"sd": 1.0}, label="", limit=np.inf):
    values = np.concatenate(list(data.values()))
    if values.mean() > limit:
        raise ValueError("too high")
    model = abcg.Model()
    model.parameter(lambda rng, size: rng.normal(0, prior["sd"], size), name="level")

    @model.observed(values, summary=np.mean)
    def y(rng, size, level):
        return rng.normal(level, noise, size)

    return model

def conjugate(data):
    model = pooled(data)
    model.block("level", step=abcg.Exact(lambda rng, y: rng.normal(y.sum() / 5, 5**-0.5)))
    return model

def noisier(data):
    return pooled(data, noise=2.0)

def grouped(data):
    model = abcg.Model()
    model.parameter(lambda rng, size: rng.normal(0, 1, (*size, 2)), name="pair", shape=2)
    model.derived(lambda pair: pair.sum(-1), name="level")

    @model.parameter(per="site", summary=np.mean)
    def mu(rng, size, level):
        return rng.normal(level, 1, size)

    @model.observed(data, per="site", summary=np.mean)
    def y(rng, size, mu):
        return rng.normal(mu, 1, size)

    return model
"""


@dataclass
class StudyFolder:
    """A folder with the models above, a data file, and one study called `s`."""

    folder: Path

    def __post_init__(self):
        (self.folder / "models.py").write_text(MODELS)
        (self.folder / "data.csv").write_text("A,B\n0.1,0.5\n-0.3,0.2\n")

    def configure(self, settings, model="pooled"):
        """`settings` are the study's other keys, as the inside of a YAML mapping."""
        file = self.folder / "study.yaml"
        study = f"{{model: 'models.py:{model}', data: data.csv, {settings}}}"
        file.write_text(f"predictive_repeats: 2\nstudies:\n  s: {study}\n", encoding="utf-8")
        changes = {"results": str(self.folder / "out"), "experiments": ["studies"]}
        self.config = configure(read_files([file]), changes)
        return self.config

    def run(self, settings, model="pooled"):
        """Compute the runs that are missing, and return how many those were."""
        config = self.configure(settings, model)
        runs = list(study_runs(config))
        missing = [s for _, s in specs(runs, config["results"], 1) if not s.is_done()]
        for spec in missing:
            compute(spec, self.folder / "journal")
        self.results = Results(config["results"], ["studies"], [run.name for run in runs])
        return len(missing)

    def file(self, topic, suffix="csv"):
        stem = self.folder / "out" / "tables" / f"{topic}_s"
        formats.write(study_table(stem.name, self.results, self.config["studies"]), stem)
        return stem.with_suffix(f".{suffix}")

    def table(self, topic, **options):
        return pd.read_csv(self.file(topic), **options)
