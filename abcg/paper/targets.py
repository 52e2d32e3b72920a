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
    """A figure or a table. `kind` is its folder."""

    kind: str
    name: str
    artefact: Artefact

    @property
    def study(self) -> str:
        """The name of the study that it belongs to, if any."""
        is_papers = self.name in artefacts.FIGURES or self.name in artefacts.TABLES
        return "" if is_papers else self.name.partition("_")[2]

    def paths(self, config: Config) -> list[str]:
        folder = Path(config["results"], self.kind)
        return [str(folder / f"{self.name}.{suffix}") for suffix in SUFFIXES[self.kind]]

    def can_build(self, config: Config) -> bool:
        """A table of the paper just loses rows without an experiment. The rest need them all."""
        return self.name in artefacts.TABLES or all(
            experiment in config["experiments"] and inputs.can_run(config, experiment)
            for experiment in self.artefact.experiments
        )


def catalogue(config: Config) -> list[BuildTarget]:
    return [
        BuildTarget(kind, name, artefact)
        for kind, papers in (("figures", artefacts.FIGURES), ("tables", artefacts.TABLES))
        for name, artefact in (papers | study_artefacts(kind, config["studies"])).items()
    ]


def has_paper(config: Config) -> bool:
    return config["experiments"] != ["studies"]


def reported(config: Config) -> list[BuildTarget]:
    """What a whole build makes. With studies alone, that is nothing of the paper."""
    return [
        target
        for target in catalogue(config)
        if has_paper(config) or "studies" in target.artefact.experiments
    ]


def batches(config: Config) -> dict[str, list[BuildTarget]]:
    """The targets of each job, by the job's name.

    Loading the plotting libraries takes longer than drawing a figure, so one process draws
    all the figures of an experiment. A study's figures load its model, so each study has its own.
    """
    found = defaultdict(list)
    for target in catalogue(config):
        found[_job(target)].append(target)
    return found


def by_name(config: Config) -> dict[str, list[BuildTarget]]:
    """What each name on the command line stands for."""
    targets = catalogue(config)
    names: dict[str, list[BuildTarget]] = {}
    for target in targets:  # a comparison is both a figure and a table
        names.setdefault(target.name, []).append(target)
    names |= {name.partition("_")[0]: found for name, found in names.items() if name[:3] == "fig"}
    for experiment in EXPERIMENTS:
        names[experiment] = [target for target in targets if _belongs(target, experiment)]
    return names


def named(config: Config, asked: Iterable[str]) -> list[BuildTarget]:
    names = by_name(config)
    return list(dict.fromkeys(target for name in sorted(asked) for target in names.get(name, [])))


def experiments_of(targets: Iterable[BuildTarget]) -> set[str]:
    return {name for target in targets for name in target.artefact.experiments}


def describe(config: Config, asked: Iterable[str]) -> str:
    """Where the targets with these names are, and why any of them was left out."""
    wanted = named(config, asked)
    lines = [
        target.paths(config)[0]
        if target.can_build(config)
        else f"{target.name} is left out: it needs {' and '.join(target.artefact.experiments)}."
        for target in wanted
    ]
    needed = experiments_of(wanted) & set(config["experiments"])
    return "\n".join(lines + missing_lines(inputs.why_missing(config, sorted(needed))))


def _job(target: BuildTarget) -> str:
    verb = "draw" if target.kind == "figures" else "tabulate"
    if target.kind == "figures" and target.study:
        return f"draw_study_{target.study}"
    first, *others = target.artefact.experiments or ["graphs"]
    return f"{verb}_{target.name if others else first}"


def _belongs(target: BuildTarget, experiment: str) -> bool:
    if not target.artefact.experiments:  # a model's graph, which carries the model's name
        return experiment.partition("_")[0] in target.name.split("_")
    return target.artefact.experiments == (experiment,)
