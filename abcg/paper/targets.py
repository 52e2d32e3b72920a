"""What the workflow can build, the names by which it is asked for, and how it is batched."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from abcg.paper import artefacts, inputs
from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.report.closing import missing_lines
from abcg.studies.artefacts import Artefact, study_artefacts
from abcg.studies.config import Config

SUFFIXES = {"figures": ("png", "pdf"), "tables": ("csv", "md", "tex")}


@dataclass(frozen=True)
class BuildTarget:
    """A figure or a table that the workflow can make."""

    kind: str  # `figures` or `tables`, which is its folder
    name: str  # of its files, less their suffix
    artefact: Artefact

    @property
    def study(self) -> str:
        """The name of the study that it belongs to, or nothing if it is the paper's."""
        is_of_the_paper = self.name in artefacts.FIGURES or self.name in artefacts.TABLES
        return "" if is_of_the_paper else self.name.partition("_")[2]

    def paths(self, config: Config) -> list[str]:
        """List its files, one for each format."""
        folder = Path(config["results"], self.kind)
        return [str(folder / f"{self.name}.{suffix}") for suffix in SUFFIXES[self.kind]]

    def can_build(self, config: Config) -> bool:
        """Tell whether its experiments will run. If not, a table of the paper just loses rows."""
        return self.name in artefacts.TABLES or all(
            experiment in config["experiments"] and inputs.can_run(config, experiment)
            for experiment in self.artefact.experiments
        )


def catalogue(config: Config) -> list[BuildTarget]:
    """List every figure and table, of the paper and of the configured studies."""
    return [
        BuildTarget(kind, name, artefact)
        for kind, of_the_paper in (("figures", artefacts.FIGURES), ("tables", artefacts.TABLES))
        for name, artefact in (of_the_paper | study_artefacts(kind, config["studies"])).items()
    ]


def has_paper(config: Config) -> bool:
    """Tell whether any of the paper's experiments is configured, and not only studies."""
    return config["experiments"] != ["studies"]


def reported(config: Config) -> list[BuildTarget]:
    """List what a whole build makes. With studies alone, that is nothing of the paper."""

    def is_wanted(target: BuildTarget) -> bool:
        if target.name in artefacts.FIGURES:
            return artefacts.is_about(target.name, config["experiments"])
        if has_paper(config) or target.study:
            return True
        # A table of the paper may have rows for a study's stored runs, and replicates store none.
        studies = config["studies"].values()
        all_simulate = bool(studies) and all("simulate" in study for study in studies)
        return not all_simulate and "studies" in target.artefact.experiments

    return [target for target in catalogue(config) if is_wanted(target)]


def batches(config: Config) -> dict[str, list[BuildTarget]]:
    """Group the targets by the name of the job that makes them.

    Loading the plotting libraries takes longer than drawing a figure, so one process draws
    all the figures of an experiment. A study's figures load its model, so each study has its own.
    """
    found = defaultdict(list)
    for target in catalogue(config):
        found[_job(target)].append(target)
    return found


def by_name(config: Config) -> dict[str, list[BuildTarget]]:
    """Give the targets that each name on the command line stands for."""
    targets = catalogue(config)
    names: dict[str, list[BuildTarget]] = {}
    for target in targets:  # a comparison is both a figure and a table
        names.setdefault(target.name, []).append(target)
    numbered = [name for name in names if name.startswith("fig")]
    names |= {name.partition("_")[0]: names[name] for name in numbered}
    for experiment in EXPERIMENTS:
        names[experiment] = [target for target in targets if _belongs(target, experiment)]
    return names


def named(config: Config, asked: Iterable[str]) -> list[BuildTarget]:
    """List the targets that these names stand for, each once. An unknown name stands for none."""
    names = by_name(config)
    return list(dict.fromkeys(target for name in sorted(asked) for target in names.get(name, [])))


def experiments_of(targets: Iterable[BuildTarget]) -> set[str]:
    """Return the experiments whose runs these targets read."""
    return {name for target in targets for name in target.artefact.experiments}


def describe(config: Config, asked: Iterable[str]) -> str:
    """Say where the targets with these names are, and why any of them was left out."""
    wanted = named(config, asked)
    lines = []
    for target in wanted:
        if target.can_build(config):
            lines.append(target.paths(config)[0])
        else:
            experiments = " and ".join(target.artefact.experiments)
            lines.append(f"{target.name} is left out: it needs {experiments}.")
    needed = experiments_of(wanted) & set(config["experiments"])
    return "\n".join(lines + missing_lines(inputs.why_missing(config, sorted(needed))))


def _job(target: BuildTarget) -> str:
    """A target of one experiment shares a job with its like. One of several has its own."""
    if target.kind == "figures" and target.study:
        return f"draw_study_{target.study}"
    if target.name == "posteriors":  # the agreement is made from the same reading of every run
        return "tabulate_agreement"
    verb = "draw" if target.kind == "figures" else "tabulate"
    experiments = target.artefact.experiments or ("graphs",)
    return f"{verb}_{experiments[0] if len(experiments) == 1 else target.name}"


def _belongs(target: BuildTarget, experiment: str) -> bool:
    """Whether a target shows this experiment alone, or its model."""
    if target.name in artefacts.FIGURES:
        return artefacts.is_about(target.name, [experiment])
    return target.artefact.experiments == (experiment,)
