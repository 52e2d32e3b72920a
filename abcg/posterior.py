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
from abcg.block import Cost
from abcg.errors import AbcgError
from abcg.io.store import FORMAT_VERSION
from abcg.node import Array, Values
from abcg.samplers.chain import Chain
from abcg.simulator import Simulator


def dataset(
    simulator: Simulator,
    arrays: Mapping[str, Array],
    lead: tuple[str, ...] = ("chain", "draw"),
    plates: Mapping[str, str | None] | None = None,
) -> xr.Dataset:
    """Name the axes of arrays shaped (*lead, groups, *shape). By default they are nodes."""
    variables, coords = {}, {}
    for name, array in arrays.items():
        plate = simulator.nodes[name].plate if plates is None else plates[name]
        own = [f"{name}_dim_{axis}" for axis in range(array.ndim - len(lead) - 1)]
        if plate is None:
            variables[name] = ([*lead, *own], array.squeeze(len(lead)))
        else:
            variables[name] = ([*lead, plate, *own], array)
            coords[plate] = _labels(simulator.plates[plate].labels)
    result = xr.Dataset(variables)
    counted = {dim: np.arange(size) for dim, size in result.sizes.items() if dim not in coords}
    return result.assign_coords(counted | coords)


def rows(simulator: Simulator, tree: xr.DataTree) -> Values:
    """The draws of all chains as rows of the model's parameters."""
    found = {}
    for node in simulator.of_kind("parameter"):
        if node.name not in tree["posterior"]:
            raise AbcgError(f"the run has no draws of '{node.name}'; is it from this model?")
        value = tree["posterior"][node.name].to_numpy()
        found[node.name] = value.reshape(-1, simulator.count(node.plate), *node.shape)
    return found


def assemble(
    simulator: Simulator, chains: Sequence[Chain], stat_plates: Mapping[str, str | None]
) -> dict[str, xr.Dataset]:
    """The groups that every run has."""

    def stacked(parts: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    stats = stacked([chain.stats for chain in chains])
    stats = {name: s[..., None] if s.ndim == 2 else s for name, s in stats.items()}
    groups = {
        "posterior": dataset(simulator, stacked([chain.draws for chain in chains])),
        "sample_stats": dataset(simulator, stats, plates=stat_plates),
    }
    for group, kind in (("observed_data", "observed"), ("constant_data", "covariate")):
        if known := {node.name: simulator.known[node.name][0] for node in simulator.of_kind(kind)}:
            groups[group] = dataset(simulator, known, lead=())
    if chains[0].history:
        history = stacked([chain.history or {} for chain in chains])
        history = {name: column[..., None] for name, column in history.items()}
        groups["history"] = dataset(simulator, history, ("chain", "step"), dict.fromkeys(history))
    return groups


def provenance(
    simulator: Simulator,
    *,
    method: str,
    settings: Mapping[str, Any],
    seed: int,
    cost: Cost,
    check_cost: Cost,
    plan: Sequence[str],
    warnings: Sequence[str],
) -> dict[str, str | int]:
    """A run's attributes. There is no timestamp, so equal runs are equal trees."""
    digest = hashlib.sha256()
    for name, value in simulator.known.items():
        digest.update(f"{name}{value.shape}".encode() + value.astype("<f8").tobytes())
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "abcg",
        "method": method,
        "settings": as_json(settings),
        "seed": str(seed),
        "versions": _versions(),
        "data_sha256": digest.hexdigest(),
        "simulations": cost.simulations,
        "latent_simulations": cost.latent,
        "non_finite_simulations": cost.non_finite,
        "check_simulations": check_cost.simulations,
        "plan": json.dumps(list(plan)),
        "warnings": json.dumps(list(warnings)),
    }


def as_json(settings: Mapping[str, Any]) -> str:
    return json.dumps(settings, default=lambda v: v.item() if isinstance(v, np.generic) else str(v))


def _labels(labels: Sequence[Any]) -> Array:
    whole = all(isinstance(label, int | np.integer) for label in labels)
    return np.array(labels if whole else [str(label) for label in labels])


@cache
def _versions() -> str:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "xarray")}
    return json.dumps({"abcg": __version__, **libraries})
