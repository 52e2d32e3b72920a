"""What is known of a figure or a table before it is made."""

from dataclasses import dataclass

STUDY_PREFIX = "study_"


@dataclass(frozen=True)
class Artefact:
    experiments: tuple[str, ...]
    title: str
    caption: str


def study_figure(study: str) -> Artefact:
    return Artefact(
        ("studies",),
        f"Study: {study}",
        "Posterior densities against the prior, with one line for each run (ten at most): "
        "the shared parameters, then those of the first groups. The last panel has each "
        "run's posterior-predictive distance.",
    )
