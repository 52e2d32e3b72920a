"""Trained likelihoods as plain arrays, in a group of a run. Reading one executes nothing.

The variable ``structure`` is JSON, as bytes. It names each part by one of ``PARTS``, with its
fields, and points into three flat arrays for the numbers. A change to any part's fields, or to
what they mean, needs a new ``FORMAT_VERSION`` and a migration here.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any

import numpy as np
import xarray as xr

from abcg.errors import AbcgError
from abcg.graph.node import Array
from abcg.likelihood.emulated import EmulatedLikelihood
from abcg.likelihood.trained import Fitted, Trained

GROUP, FORMAT_VERSION = "surrogate", 1
POOLS = {"single": np.float32, "double": np.float64, "whole": np.int64}
_MODULES = {
    "likelihood.trained": "Trained Ellipsoid Covariates",
    "likelihood.learned": "LearnedLikelihood",
    "likelihood.features": "ParentFeatures RowFeatures Standardiser",
    "likelihood.responses": "ResponseFeatures SuccessFeatures",
    "likelihood.scale": "Scale",
    "likelihood.masses": "Mass",
    "likelihood.bounds": "Bound",
    "likelihood.linear": "Terms Normal Count",
    "likelihood.network": "Network Baseline",
    "likelihood.emulated": "EmulatedLikelihood Region",
    "likelihood.emulators.records": "Link",
    "likelihood.emulators.formulas": "Known Basis Linear LinearByRow",
    "likelihood.emulators.surface": "Coordinates Pooled Local Surface",
    "likelihood.emulators.gaussian_process": "Kernel",
    "simulation.probes": "Probe",
}
PARTS = {n: f"abcg.{module}:{n}" for module, names in _MODULES.items() for n in names.split()}


def as_dataset(trained: Mapping[str, Trained]) -> xr.Dataset:
    """By the names of their nodes."""
    pools: dict[str, list[Array]] = {name: [np.empty(0, dtype)] for name, dtype in POOLS.items()}
    ends = dict.fromkeys(POOLS, 0)

    def encoded(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind == "U":
            return {"text": value.tolist()}
        if isinstance(value, np.ndarray):
            pool = {"float32": "single", "float64": "double"}.get(value.dtype.name, "whole")
            pools[pool].append(value.ravel().astype(POOLS[pool]))
            ends[pool] += value.size
            return {"array": [pool, ends[pool] - value.size, value.shape, value.dtype.name]}
        if isinstance(value, np.generic):
            return value.item()
        if (name := type(value).__name__) in PARTS:
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            return {"part": name, "fields": {key: encoded(own) for key, own in fields.items()}}
        if isinstance(value, dict):
            return {"pairs": [[key, encoded(own)] for key, own in value.items()]}
        return [encoded(own) for own in value] if isinstance(value, list | tuple) else value

    structure = json.dumps(encoded({name: _without_code(own) for name, own in trained.items()}))
    arrays = {name: np.concatenate(own) for name, own in pools.items() if ends[name]}
    arrays["structure"] = np.frombuffer(structure.encode(), np.uint8).copy()
    variables = {name: (f"{name}_dim_0", own) for name, own in arrays.items()}
    return xr.Dataset(variables, attrs={"format_version": FORMAT_VERSION})


def of_run(run: xr.DataTree) -> dict[str, Trained]:
    """Those that it holds. An emulated one still lacks its noise, which is the simulator's."""
    if (group := run.children.get(GROUP)) is None:
        return {}
    if (version := group.attrs.get("format_version")) != FORMAT_VERSION:
        raise AbcgError(
            f"the run's likelihood is in format {version}, and this abcg reads format "
            f"{FORMAT_VERSION}. Upgrade abcg to use it"
        )
    pools = {
        name: group.data_vars[name].to_numpy() if name in group else np.empty(0) for name in POOLS
    }

    def decoded(value: Any) -> Any:
        match value:
            case {"text": texts}:
                return np.array(texts, str)
            case {"array": [pool, start, shape, dtype]}:
                return pools[pool][start : start + math.prod(shape)].reshape(shape).astype(dtype)
            case {"pairs": pairs}:
                return {key: decoded(own) for key, own in pairs}
            case {"part": name, "fields": fields}:
                kind, fields = resolve_name(PARTS[name]), {k: decoded(v) for k, v in fields.items()}
                if issubclass(kind, tuple):
                    return kind(**fields)
                vars(part := object.__new__(kind)).update(fields)
                return part
        return [decoded(own) for own in value] if isinstance(value, list) else value

    try:
        return decoded(
            json.loads(group.data_vars["structure"].to_numpy().astype(np.uint8).tobytes())
        )
    except (KeyError, TypeError, ValueError) as error:
        raise AbcgError(
            f"the run's group '{GROUP}' is damaged; restore it, or fit again"
        ) from error


def _without_code(trained: Trained) -> Trained:
    def bare(own: Fitted) -> Fitted:
        return replace(own, noise=None) if isinstance(own, EmulatedLikelihood) else own  # type: ignore[arg-type]

    replicates = [bare(own) for own in trained.replicates]
    return replace(trained, likelihood=bare(trained.likelihood), replicates=replicates)
