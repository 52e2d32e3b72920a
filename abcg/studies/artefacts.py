"""What is known of a figure or a table before it is made, and those that each study gets."""

from collections.abc import Iterable
from dataclasses import dataclass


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
}
_TABLES = {
    "estimates": (
        "Estimates",
        "The draws of a method's runs are pooled. ess is their effective number. r_hat compares "
        "all their chains, and should be close to 1. se_runs is the standard error of the mean "
        "over independent runs: it is Monte Carlo error, not uncertainty about the parameter.",
    ),
}


def study_artefacts(kind: str, studies: Iterable[str]) -> dict[str, Artefact]:
    """The `figures` or the `tables` of these studies, by name."""
    return {
        f"{word}_{study}": Artefact(("studies",), f"{title}: {study}", caption)
        for study in studies
        for word, (title, caption) in {"figures": _FIGURES, "tables": _TABLES}[kind].items()
    }
