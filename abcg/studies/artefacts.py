"""What is known of a figure or a table before it is made, and those that each study gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Artefact:
    experiments: tuple[str, ...]
    title: str
    caption: str


# By the first word of the file's name, which the study's name follows.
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
ASKED_BY = {"prior": "sample_prior", "forecast": "predict"}  # the keys of a study


def study_artefacts(kind: str, studies: Mapping[str, Mapping[str, Any]]) -> dict[str, Artefact]:
    """The `figures` or the `tables` of these studies, by name."""

    def wanted(word: str, study: str) -> bool:
        if word == "comparison":
            return rivals(studies, study)[:1] == [study]
        return word not in ASKED_BY or ASKED_BY[word] in studies[study]

    return {
        f"{word}_{study}": Artefact(("studies",), f"{title}: {study}", caption)
        for study in studies
        for word, (title, caption) in {"figures": _FIGURES, "tables": _TABLES}[kind].items()
        if wanted(word, study)
    }


def rivals(studies: Mapping[str, Mapping[str, Any]], name: str) -> list[str]:
    """The studies that read the same data as this one, if they are several."""

    def source(study: Mapping[str, Any]) -> Any:
        return study.get("data"), study.get("read")

    alike = [own for own, study in studies.items() if source(study) == source(studies[name])]
    return alike if len(alike) > 1 else []
