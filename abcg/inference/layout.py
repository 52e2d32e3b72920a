"""Lay chains and data out as xarray datasets, in ArviZ's groups."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from abcg.graph.labelled import dataset, table_columns
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Chain
from abcg.simulation.moments import Moments


def assemble(
    simulator: Simulator,
    chains: Sequence[Chain],
    stored: Sequence[str],
    plate_of_statistic: Mapping[str, str | None],
    moments: Mapping[str, Moments] | None,
) -> dict[str, xr.Dataset]:
    """The groups that hold the draws of the ``stored`` nodes, their statistics and the data."""
    estimates = posterior_groups(simulator, chains, stored, moments)
    statistics = _statistics(chains)
    # A statistic for each group would be as large as the draws that were spared.
    if _unstored(simulator, stored):
        statistics = {
            name: value for name, value in statistics.items() if not plate_of_statistic[name]
        }
    groups = {
        "posterior": estimates["posterior"],
        "sample_stats": dataset(simulator, statistics, plates=plate_of_statistic),
        **estimates,
        **known_groups(simulator),
    }
    if chains[0].history:
        groups["history"] = _history(simulator, [chain.history or {} for chain in chains])
    return groups


def posterior_groups(
    simulator: Simulator,
    chains: Sequence[Chain],
    stored: Sequence[str],
    moments: Mapping[str, Moments] | None,
) -> dict[str, xr.Dataset]:
    """The draws of the ``stored`` nodes, and the mean and the sd of the other groups' parameters.

    Those come from ``moments``, if it has them, and otherwise from the chains.
    """
    draws = _stacked([{name: chain.draws[name] for name in stored} for chain in chains])
    groups = {"posterior": dataset(simulator, draws)}
    unstored = _unstored(simulator, stored)
    found = {name: (moments or {}).get(name) or _moments(chains, name) for name in unstored}
    pooled = {name: by_chain.pooled() for name, by_chain in found.items() if by_chain}
    if pooled:
        laid_out = dataset(simulator, pooled, ("moment",))
        groups["posterior_moments"] = laid_out.assign_coords(moment=["mean", "sd"])
    return groups


def _unstored(simulator: Simulator, stored: Sequence[str]) -> list[str]:
    parameters = simulator.of_kind("parameter")
    return [node.name for node in parameters if node.plate and node.name not in stored]


def known_groups(simulator: Simulator) -> dict[str, xr.Dataset]:
    """The groups that hold the model's data and its covariates, if it has any."""
    groups = {}
    for group, kind in (("observed_data", "observed"), ("constant_data", "covariate")):
        if known := {node.name: simulator.known[node.name][0] for node in simulator.of_kind(kind)}:
            groups[group] = dataset(simulator, known, lead=())
    if columns := table_columns(simulator):
        groups["constant_data"] = columns.merge(groups.get("constant_data", {}))
    return groups


def data_digest(simulator: Simulator) -> str:
    """The sha256 of the model's data, covariates and crossings. Runs and checkpoints store it."""
    digest = hashlib.sha256()
    for name, value in simulator.known.items():
        digest.update(f"{name}{value.shape}".encode() + value.astype("<f8").tobytes())
    for node in simulator.nodes.values():
        for name, column in node.columns.items():
            if name in node.components:  # as text, a design matrix would take seconds
                digest.update(f"{name}{column.shape}".encode() + column.astype("<f8").tobytes())
            else:
                digest.update(f"{name}{column.tolist()}".encode())
        for index in node.crossed.values():
            digest.update(index.astype("<i8").tobytes())
    return digest.hexdigest()


def as_json(settings: Any) -> str:
    """Settings as JSON. NumPy's numbers become plain ones, and any other object its text."""

    def plain(value: Any) -> Any:
        return value.item() if isinstance(value, np.generic) else str(value)

    return json.dumps(settings, default=plain)


def _stacked(by_chain: Sequence[Mapping[str, Array]]) -> Values:
    return {name: np.stack([arrays[name] for arrays in by_chain]) for name in by_chain[0]}


def _statistics(chains: Sequence[Chain]) -> Values:
    """The sampler's statistics, each (chains, draws, groups)."""
    stacked = _stacked([chain.stats for chain in chains])
    return {name: np.atleast_3d(value) for name, value in stacked.items()}


def _moments(chains: Sequence[Chain], name: str) -> Moments | None:
    """Each chain's mean and variance of a parameter, from its draws if the checks kept them."""
    if name in chains[0].draws:
        means = np.array([chain.draws[name].mean(axis=0) for chain in chains])
        variances = np.array([chain.draws[name].var(axis=0) for chain in chains])
        return Moments(means, variances)
    recorded = [chain.moments[name] for chain in chains if chain.moments]
    return Moments.joined(recorded, axis=0) if recorded else None


def _history(simulator: Simulator, histories: Sequence[Mapping[str, Array]]) -> xr.Dataset:
    """What SMC recorded at each step. A chain that ended before the others is padded with NaN."""
    steps = max(len(column) for history in histories for column in history.values())

    def padded(column: Array) -> Array:
        return np.append(column, np.full(steps - len(column), np.nan))[:, None]

    columns = _stacked(
        [{name: padded(column) for name, column in history.items()} for history in histories]
    )
    return dataset(simulator, columns, ("chain", "step"), dict.fromkeys(columns))
