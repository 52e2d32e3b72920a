"""Lay a run out as an xarray tree, in ArviZ's groups, with its provenance."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from abcg import __version__
from abcg.graph.failures import FailureRecord
from abcg.graph.labelled import dataset, table_columns
from abcg.graph.node import Array
from abcg.graph.simulator import Simulator
from abcg.inference import FORMAT_VERSION
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.ledger import Ledger
from abcg.simulation.moments import Moments


def assemble(
    simulator: Simulator,
    chains: Sequence[Chain],
    stored: Sequence[str],
    stat_plates: Mapping[str, str | None],
    moments: Mapping[str, Moments] | None,
) -> dict[str, xr.Dataset]:
    """The groups that every run has."""

    def stacked(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    stats = stacked([chain.stats for chain in chains])
    stats = {name: s[..., None] if s.ndim == 2 else s for name, s in stats.items()}
    unstored = [n for n in simulator.of_kind("parameter") if n.plate and n.name not in stored]
    stats = {name: s for name, s in stats.items() if not (unstored and stat_plates[name])}
    groups = {
        "posterior": dataset(simulator, stacked([{n: c.draws[n] for n in stored} for c in chains])),
        "sample_stats": dataset(simulator, stats, plates=stat_plates),
    }
    found = {n.name: (moments or {}).get(n.name) or _moments(chains, n.name) for n in unstored}
    if pooled := {name: own.pooled() for name, own in found.items() if own}:
        laid_out = dataset(simulator, pooled, ("moment",))
        groups["posterior_moments"] = laid_out.assign_coords(moment=["mean", "sd"])
    groups |= known_groups(simulator)
    if chains[0].history:
        steps = max(len(column) for chain in chains for column in (chain.history or {}).values())
        history = stacked([_padded(chain.history or {}, steps) for chain in chains])
        history = {name: column[..., None] for name, column in history.items()}
        groups["history"] = dataset(simulator, history, ("chain", "step"), dict.fromkeys(history))
    return groups


def _moments(chains: Sequence[Chain], name: str) -> Moments | None:
    if name in chains[0].draws:
        draws = [chain.draws[name] for chain in chains]
        return Moments(*(np.array([f(own, axis=0) for own in draws]) for f in (np.mean, np.var)))
    parts = [chain.moments[name] for chain in chains if chain.moments]
    return Moments.joined(parts, axis=0) if parts else None


def known_groups(simulator: Simulator) -> dict[str, xr.Dataset]:
    groups = {}
    for group, kind in (("observed_data", "observed"), ("constant_data", "covariate")):
        if known := {node.name: simulator.known[node.name][0] for node in simulator.of_kind(kind)}:
            groups[group] = dataset(simulator, known, lead=())
    if columns := table_columns(simulator):
        groups["constant_data"] = columns.merge(groups.get("constant_data", {}))
    return groups


def _padded(history: Mapping[str, Array], steps: int) -> dict[str, Array]:
    """SMC's chains need not end at the same step."""
    return {k: np.append(v, np.full(steps - len(v), np.nan)) for k, v in history.items()}


def provenance(
    simulator: Simulator,
    *,
    method: str,
    settings: Mapping[str, Any],
    seed: int,
    ledger: Ledger,
    cost: Cost,
    plan: Sequence[str],
    record: FailureRecord,
    warnings: Sequence[str],
) -> dict[str, str | int]:
    """A run's attributes. There is no timestamp, so equal runs are equal trees."""
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "abcg",
        "method": method,
        "settings": as_json(settings),
        "seed": str(seed),
        "versions": _versions(),
        "data_sha256": data_digest(simulator),
        "simulations": ledger.total - ledger.spent["checks"],
        "latent_simulations": cost.latent,
        "non_finite_simulations": cost.non_finite,
        "failures": json.dumps(record.as_data()),
        "check_simulations": ledger.spent["checks"],
        "plan": json.dumps(list(plan)),
        "warnings": json.dumps(list(warnings)),
    }


def data_digest(simulator: Simulator) -> str:
    digest = hashlib.sha256()
    for name, value in simulator.known.items():
        digest.update(f"{name}{value.shape}".encode() + value.astype("<f8").tobytes())
    for node in simulator.nodes.values():
        for name, column in node.columns.items():
            digest.update(f"{name}{column.tolist()}".encode())
        for index in node.crossed.values():
            digest.update(index.astype("<i8").tobytes())
    return digest.hexdigest()


def as_json(settings: Any) -> str:
    return json.dumps(settings, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))


@cache
def _versions() -> str:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "xarray")}
    return json.dumps({"abcg": __version__, **libraries})
