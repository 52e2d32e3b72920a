"""The figures and the tables that each study gets, with their titles and captions.

They are listed here, apart from the code that makes them, so that planning a build imports no
plotting library. An artefact's file is named `<topic>_<study>`, such as `estimates_towns`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from abcg.studies.paths import Study
from abcg.studies.sweep import cells_of
from abcg.studies.table_settings import chooses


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
        "shared parameters, then those of the first groups. Unless they come from a reference "
        "table, the last panel has each run's posterior-predictive distance.",
    ),
    "graph": (
        "Model",
        "Arrows run from what a quantity depends on. A circle is random, and shaded if it is "
        "observed; one with a loop is a hidden state; a diamond is derived; a square is known; a "
        "box repeats what it holds.",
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
        "What the first run of the first method predicts for the rows that were asked for: the "
        "responses, and then any hidden states and any derived values by row.",
    ),
    "comparison": (
        "Comparison of models",
        "How far each model's expected log predictive density lies below the best one's, with two "
        "standard errors of that difference. A bar that reaches zero leaves it undecided.",
    ),
    "sweep": (
        "Estimates over the sweep",
        "Posterior means with 95% intervals, from the pooled draws of each method's runs.",
    ),
    "recovery": (
        "Estimates against truths",
        "Posterior means of the first replicates, with a point for each of the first groups of a "
        "group's parameter. The dotted line is the truth.",
    ),
    "coverage": (
        "Coverage",
        "How often the 95% interval held the truth, with two Monte Carlo errors. A method that "
        "covers as it should falls in the grey band at least 19 times in 20. A group's "
        "parameter is averaged over its groups, and varies less than the band allows.",
    ),
    "rmse": (
        "Error and bias over the sweep",
        "The root mean squared error and the bias of the posterior mean, with two Monte Carlo "
        "errors.",
    ),
    "cost": (
        "Error against simulations",
        "Each method's error, with two Monte Carlo errors, against the simulations of one fit. A "
        "simulation is one group of data.",
    ),
    "time": (
        "Error against CPU time",
        "The same errors against the median CPU time of one fit, with its checks.",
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
    "choice": (
        "Choice of a model",
        "Each model's probability, if all are equally likely beforehand, with its standard error. "
        "wrong is how often another model is chosen for a held-out row of this one. The estimates "
        "are those of the model that was fitted.",
    ),
    "recovery": (
        "Recovery of the truth",
        "The bias and the root mean squared error (rmse) of the posterior mean, and the coverage "
        "and the mean width of the central 95% interval. Monte Carlo errors are in brackets. A "
        "group's parameter is first averaged over the groups of each replicate. The measures leave "
        "out the replicates that failed, and include those that warned.",
    ),
    "differences": (
        "Paired differences",
        "Each method's measure less that of the baseline, over the replicates in which neither "
        "failed. The two saw the same data, which the errors in brackets allow for.",
    ),
    "cost": (
        "Error and cost",
        "simulations is the mean number of groups of data that one fit simulated, without its "
        "checks. cpu_seconds is the median time of one fit, with them, and differs from one build "
        "to the next.",
    ),
    "problems": (
        "Failures and warnings",
        "Each error that stopped a replicate, and each warning that one raised.",
    ),
    "replicates": (
        "Replicates",
        "The truth and the posterior of every parameter, in every replicate.",
    ),
}
_CAPTIONS = {"figures": _FIGURES, "tables": _TABLES}


def study_artefacts(kind: str, studies: Mapping[str, Study]) -> dict[str, Artefact]:
    """Return the `figures` or the `tables` of these studies, by the names of their files."""
    artefacts = {}
    for name in studies:
        topics = _topics(kind, studies, name)
        for topic, (title, caption) in _CAPTIONS[kind].items():
            if topic in topics:
                artefacts[f"{topic}_{name}"] = Artefact(("studies",), f"{title}: {name}", caption)
    return artefacts


def rivals(studies: Mapping[str, Study], name: str) -> list[str]:
    """Return the studies that read the same data as this one, itself included, if there are two.

    They are compared as models of those data, which a sweep, a simulation study or a study on a
    reference table is not.
    """
    apart = {"simulate", "sweep", "table"}
    single = [other for other, study in studies.items() if apart.isdisjoint(study)]
    same_data = [other for other in single if _source(studies[other]) == _source(studies[name])]
    return same_data if name in same_data and len(same_data) > 1 else []


def has_reference(study: Study) -> bool:
    """Whether a study's posteriors are held against a `reference` run."""
    return all("reference" in cell.settings for cell in cells_of(study))


def _source(study: Study) -> tuple[object, object]:
    return study.get("data"), study.get("read")


def _topics(kind: str, studies: Mapping[str, Study], name: str) -> set[str]:
    """Return the topics on which a study has a figure or a table."""
    study = studies[name]
    if "simulate" in study:
        return _topics_of_simulation(study)
    topics = {"graph", "check", "estimates", "sweep" if "sweep" in study else "study"}
    if "model" not in study:
        topics.remove("graph")
    if chooses(study):
        topics.add("choice")
    if "sample_prior" in study:
        topics.add("prior")
    if "predict" in study:
        topics.add("forecast")
    if rivals(studies, name)[:1] == [name]:  # rivals share one comparison, named after the first
        topics.add("comparison")
    if has_reference(study):
        topics |= {"cost", "time"}
    elif "sweep" in study and kind == "tables":  # with no error to set it against, it has no figure
        topics.add("cost")
    return topics


def _topics_of_simulation(study: Study) -> set[str]:
    topics = {"replicates", "recovery", "problems", "coverage", "cost", "time"}
    cells = cells_of(study)
    if len(cells) > 1:
        topics.add("rmse")
    if any(len(cell.settings["methods"]) > 1 for cell in cells):
        topics.add("differences")
    return topics
