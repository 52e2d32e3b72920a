"""A run's fingerprint, and whether a model is the one that the run was fitted with.

Only the functions that a use depends on are compared. So a model may have another table, new
groups, more responses or other priors for its shared parameters. A run with no fingerprint, as
from release 1.2.0, is taken on trust.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from abcg.errors import AbcgError, AbcgWarning
from abcg.graph import nested
from abcg.graph.executor import FUSED, NODE
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.inference.layout import known_groups
from abcg.likelihood import schema
from abcg.simulation.chain import Chain
from abcg.simulation.fingerprint import functions, sampling
from abcg.simulation.fingerprint.functions import ModelFunction
from abcg.simulation.fingerprint.results import MOST_DRAWS, Verdict
from abcg.simulation.fingerprint.samples import Fingerprint, compare, joined, samples_of

if TYPE_CHECKING:
    from abcg.fitting.preparation import Prepared
    from abcg.likelihood.trained import Trained

GROUP = "fingerprint"
FORMAT_VERSION = 1


def some_draws(simulator: Simulator, chains: Sequence[Chain]) -> Values:
    """A few draws from all through the chains, of each parameter that they kept."""
    chosen = {}
    for node in simulator.of_kind("parameter"):
        kept = [chain.draws[node.name] for chain in chains if node.name in chain.draws]
        if kept:
            stride = max(1, sum(map(len, kept)) // MOST_DRAWS)
            chosen[node.name] = np.concatenate([draws[::stride] for draws in kept])
    return chosen


def with_fingerprints(
    path: Sequence[int],
    simulator: Simulator,
    prepared: "Prepared",
    of_the_model: Fingerprint,
    posterior: Values,
) -> dict[str, "Trained"]:
    """A fit's likelihoods, with a fingerprint for each that it has learned or emulated.

    That is the model's samples of the simulator, and new ones of what the likelihood was fitted to.
    A likelihood that went on from an earlier one keeps those samples too.
    """
    trained = dict(prepared.trained)
    for choice in prepared.choices:
        node = simulator.nodes[choice.node.name]
        if node.name not in trained or choice.is_reused:
            continue
        roles = (NODE, FUSED) if choice.summaries else (NODE,)
        parts = [part for part in of_the_model if part.name == node.name and part.role in roles]
        if choice.record:
            recorder = functions.of_node(choice.record.node_of(node))
            parts.append(sampling.at_the_posterior(path, simulator, recorder, posterior))
        elif choice.summaries:
            summary = functions.summary(simulator, node)
            parts.append(sampling.at_the_posterior(path, simulator, summary, posterior))
        fingerprint = joined(parts, trained[node.name].fingerprint)
        trained[node.name] = replace(trained[node.name], fingerprint=fingerprint)
    return trained


def as_dataset(fingerprint: Fingerprint) -> xr.Dataset:
    """The group of a run that holds its model's fingerprint."""
    group = nested.as_dataset(list(fingerprint), schema.described)
    return group.assign_attrs(format_version=FORMAT_VERSION)


def of_run(run: xr.DataTree) -> Fingerprint:
    """The fingerprint that a run holds, which is empty if it has none."""
    if GROUP not in run.children:
        return []
    group = run.children[GROUP]
    version = group.attrs.get("format_version")
    if version != FORMAT_VERSION:
        raise AbcgError(
            f"the run's fingerprint is in format {version}, and this abcg reads format "
            f"{FORMAT_VERSION}. Upgrade abcg to use it"
        )
    return nested.from_group(group, schema.built)


def require(run: xr.DataTree, simulator: Simulator, redrawn: Sequence[Node]) -> None:
    """Stop unless the model gives the run's data the density that the fitted model gave them.

    The priors of the parameters that are ``redrawn`` count too.
    """
    remedy = "Give the model that it was fitted with, or fit this one"
    if name := _other_covariate(run, simulator):
        raise AbcgError(f"the run was fitted with other values of '{name}'. {remedy}")
    nodes = [*simulator.of_kind("observed"), *redrawn]
    for function, verdict in _verdicts(run, simulator, nodes, any_size=True):
        if verdict == "changed":
            raise AbcgError(f"{_other_model(function)}. {remedy}")
        if verdict == "unrepeatable":
            warnings.warn(
                f"{function} cannot repeat itself, so it is taken on trust that the run was fitted "
                "with it. Take all its randomness from rng",
                AbcgWarning,
                stacklevel=3,
            )


def has_the_priors(run: xr.DataTree, simulator: Simulator) -> bool:
    """Whether all the model's priors are the fitted ones too."""
    verdicts = _verdicts(run, simulator, simulator.of_kind("parameter"), any_size=True)
    return all(verdict != "changed" for _, verdict in verdicts)


def problems(run: xr.DataTree, simulator: Simulator, redrawn: Sequence[Node]) -> list[str]:
    """A warning, if a prediction would use a function that is not the fitted one."""
    nodes = [*simulator.of_kind("observed"), *redrawn]
    for function, verdict in _verdicts(run, simulator, nodes, any_size=False):
        if verdict == "changed":
            return [
                f"{_other_model(function)}. The predictions take the run's parameters through this "
                "model. Unless you mean that, as for an intervention, fit it again"
            ]
    return []


def _other_model(function: ModelFunction) -> str:
    return (
        f"the run was fitted with another model: {function} takes other arguments, or gives other "
        "results from the same seed"
    )


def _verdicts(
    run: xr.DataTree, simulator: Simulator, nodes: Sequence[Node], any_size: bool
) -> Iterator[tuple[ModelFunction, Verdict]]:
    """The verdict on each function that draws these nodes, if they were in the fitted model."""
    fingerprint = of_run(run)
    fitted = [node for node in nodes if samples_of(fingerprint, functions.of_node(node))]
    for function in functions.behind(simulator, fitted):
        if samples := samples_of(fingerprint, function):
            yield function, compare(simulator.executor, samples, function, any_size=any_size)
        else:
            yield function, "changed"


def _other_covariate(run: xr.DataTree, simulator: Simulator) -> str | None:
    """The name of a covariate that has other values in the model than in the run, if any."""
    fitted = run.children.get("constant_data")
    given = known_groups(simulator).get("constant_data")
    if fitted is None or given is None:
        return None
    for name, values in given.data_vars.items():
        if name in fitted.data_vars and not _equal(fitted.data_vars[name].values, values.values):
            return str(name)
    return None


def _equal(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        return np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)
    return np.array_equal(first.astype(str), second.astype(str))
