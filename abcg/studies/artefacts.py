"""The figures and the tables that each study gets, with their titles and captions.

They are listed here, apart from the code that makes them, so that planning a build imports no
plotting library. An artefact's file is named `<topic>_<study>`, such as `estimates_towns`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from abcg.studies.paths import Study


@dataclass(frozen=True)
class Artefact:
    """What is known of a figure or a table before it is made."""

    experiments: tuple[str, ...]  # whose runs it is made from
    title: str
    caption: str


# The title and the caption of each topic.
_FIGURES = {
    "study": (
        "Study",
        "Posterior densities against the prior, with one line for each run (ten at most): the "
        "shared parameters, then those of the first groups. The last panel has each run's "
        "posterior-predictive distance.",
    ),
    "graph": (
        "Model",
        "Arrows run from what a quantity depends on. A circle is random, and shaded if it is "
        "observed; a diamond is derived; a square is known; a box repeats what it holds.",
    ),
    "check": (
        "Predictive check",
        "The data over what the fitted model predicts, from the first run of the first method. "
        "Points that lie outside the bands far more often than they should show a poor model.",
    ),
    "prior": (
        "Prior predictive check",
        "The data over what the model predicts before it has seen them. Data far outside the "
        "bands show a prior that cannot produce them.",
    ),
    "forecast": (
        "Forecast",
        "What the first run of the first method predicts for the rows that were asked for.",
    ),
    "comparison": (
        "Comparison of models",
        "How far each model's expected log predictive density lies below the best one's, with two "
        "standard errors of that difference. A bar that reaches zero leaves it undecided.",
    ),
}
_TABLES = {
    "estimates": (
        "Estimates",
        "The draws of a method's runs are pooled. ess is their effective number. r_hat compares "
        "all their chains, and should be close to 1. se_runs is the standard error of the mean "
        "over independent runs: it is Monte Carlo error, not uncertainty about the parameter.",
    ),
    "comparison": (
        "Comparison of models",
        "By leave-one-out cross-validation, from each study's first run. A higher elpd is better. "
        "difference_se includes the errors of learned likelihoods. Where pareto_k is above 0.7, "
        "the elpd may be too high.",
    ),
}
_CAPTIONS = {"figures": _FIGURES, "tables": _TABLES}


def study_artefacts(kind: str, studies: Mapping[str, Study]) -> dict[str, Artefact]:
    """Return the `figures` or the `tables` of these studies, by the names of their files."""
    artefacts = {}
    for name in studies:
        topics = _topics(studies, name)
        for topic, (title, caption) in _CAPTIONS[kind].items():
            if topic in topics:
                artefacts[f"{topic}_{name}"] = Artefact(("studies",), f"{title}: {name}", caption)
    return artefacts


def rivals(studies: Mapping[str, Study], name: str) -> list[str]:
    """Return the studies that read the same data as this one, itself included, if there are two."""
    same_data = [other for other in studies if _source(studies[other]) == _source(studies[name])]
    return same_data if len(same_data) > 1 else []


def _source(study: Study) -> tuple[object, object]:
    return study.get("data"), study.get("read")


def _topics(studies: Mapping[str, Study], name: str) -> set[str]:
    """Return the topics on which a study has a figure or a table."""
    study = studies[name]
    topics = {"study", "graph", "check", "estimates"}
    if "sample_prior" in study:
        topics.add("prior")
    if "predict" in study:
        topics.add("forecast")
    if rivals(studies, name)[:1] == [name]:  # rivals share one comparison, named after the first
        topics.add("comparison")
    return topics
