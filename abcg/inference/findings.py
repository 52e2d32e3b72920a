"""Examine the chains of a fit: what the run stores beside its draws, and what it warns of.

The checks need SciPy's statistics, which take a second to import, so they are imported on use.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import xarray as xr

from abcg.checks import spacing
from abcg.checks.skipped import Skipped
from abcg.graph.labelled import dataset
from abcg.inference import same_model, streams
from abcg.inference.fit import Fit
from abcg.inference.sampled import Sampled, Watched
from abcg.simulation.fingerprint import sampling
from abcg.simulation.fingerprint.samples import joined

if TYPE_CHECKING:
    from abcg.fitting.importance.outcome import WeightedDraws
    from abcg.fitting.preparation import Prepared
    from abcg.likelihood.trained import Trained


@dataclass
class Findings:
    """What is learned about a run once its chains have ended."""

    remarks: list[str]  # lines of the printed plan
    problems: list[str]  # warnings
    groups: dict[str, xr.Dataset] = field(default_factory=dict)  # of the run's tree, by name


def examine(fit: Fit, sampled: Sampled) -> Findings:
    """Check the run, and gather what it needs for later use: its fingerprint and likelihoods."""
    fit.executor.forecast.begin("checking its draws", is_last=True)
    record = fit.executor.record
    record.require_most_to_work()
    notes = [note for chain in sampled.chains for note in chain.notes]
    findings = Findings(
        remarks=list(sampled.remarks),
        problems=list(dict.fromkeys([*fit.executor.warnings, *notes])),
    )
    watched = sampled.watched or Watched(fit.simulator, sampled.chains)
    skipped = Skipped(fit.executor)
    for name in fit.untested_for_ties:
        skipped.add(
            f"whether '{name}' treats each candidate and each group by itself",
            "it could not be called on a part of them with the same draws",
        )

    if sampled.prepared:
        _add_error_of_likelihoods(findings, fit, sampled.prepared)
    if sampled.weighted:
        _add_error_of_weights(findings, fit, sampled.weighted)
    trained: Mapping[str, Trained] = {}
    if fit.takes_fingerprint:
        trained = _add_fingerprint(findings, fit, watched, sampled.prepared)
    if fit.check:
        _add_checks(findings, fit, watched, sampled, skipped)
    if trained and not fit.replication:
        _add_likelihoods(findings, fit, watched, trained)
    findings.remarks += [*record.remarks(), *skipped.remarks]
    return findings


def _add_error_of_likelihoods(findings: Findings, fit: Fit, prepared: "Prepared") -> None:
    """Say how far the likelihoods may have moved the posterior, if that was measured."""
    from abcg.checks import surrogate

    if prepared.error is None:
        return
    findings.problems += surrogate.problems(prepared.error, fit.executor.ledger.spent["search"])
    if any(choice.kind != "exact" for choice in prepared.choices):
        findings.remarks.append(surrogate.remark(prepared.error))
    findings.groups["surrogate_error"] = dataset(fit.simulator, prepared.error.total, lead=())


def _add_error_of_weights(findings: Findings, fit: Fit, weighted: "WeightedDraws") -> None:
    """Say how far chance may have moved the means of a run by importance sampling."""
    from abcg.checks import monte_carlo

    findings.problems += monte_carlo.problems(weighted)
    findings.remarks += monte_carlo.remarks(weighted)
    findings.groups["monte_carlo_error"] = dataset(fit.simulator, weighted.errors, lead=())


def _add_fingerprint(
    findings: Findings, fit: Fit, watched: Watched, prepared: "Prepared | None"
) -> Mapping[str, "Trained"]:
    """Complete the model's fingerprint at the posterior.

    It returns the likelihoods that were learned or emulated, each with its part of the fingerprint.
    """
    simulator = watched.simulator
    path = (fit.seed, streams.FINGERPRINT)
    draws = same_model.some_draws(simulator, watched.chains)
    with fit.executor.ledger.spending("checks"):
        fingerprint = joined(sampling.after_the_fit(path, simulator, draws), fit.fingerprint)
        if not fit.replication:
            findings.groups[same_model.GROUP] = same_model.as_dataset(fingerprint)
        if prepared is None:
            return {}
        return same_model.with_fingerprints(path, simulator, prepared, fingerprint, draws)


def _add_checks(
    findings: Findings, fit: Fit, watched: Watched, sampled: Sampled, skipped: Skipped
) -> None:
    """Add the checks' warnings, and their draws of the prior and of the posterior predictive."""
    from abcg.checks.convergence import disagreements
    from abcg.checks.review import review

    executor = fit.executor
    failures_of_the_run = executor.record  # the checks' own are recorded apart
    choices = sampled.prepared.choices if sampled.prepared else ()
    with executor.recording(), executor.ledger.spending("checks"):
        problems, groups = review(
            fit.rng(streams.CHECK),
            watched.simulator,
            sampled.steps,
            watched.chains,
            failures_of_the_run,
            skipped,
            sampled.whole,
            learned=[choice.node.name for choice in choices if choice.kind == "learned"],
            slow=any(choice.slow for choice in choices),
            stores_draws=not fit.replication,
        )
    findings.problems += spacing.problems(fit.simulator)
    findings.problems += problems
    findings.problems += disagreements(fit.simulator, sampled.moments or {}, fit.draws)
    if fit.replication:
        return

    shown = [name for name in fit.stored if name in groups["prior"]]
    if sampled.watched:  # the prior was drawn for only some of the groups
        shown = [name for name in shown if not fit.simulator.nodes[name].plate]
    findings.groups |= groups | {"prior": groups["prior"][shown]}


def _add_likelihoods(
    findings: Findings, fit: Fit, watched: Watched, trained: Mapping[str, "Trained"]
) -> None:
    """Store the likelihoods, and draw predictions from them if the checks could afford too few."""
    from abcg.inference import predictive
    from abcg.likelihood import stored

    findings.groups[stored.GROUP] = stored.as_dataset(trained)
    if fit.check:
        rng = fit.rng(streams.PREDICT)
        findings.remarks += predictive.add_draws(
            rng, watched.simulator, trained, watched.chains, findings.groups
        )
