"""The run that a fit returns: its draws and findings in one tree, with its provenance."""

import json
import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import xarray as xr

from abcg import __version__
from abcg.errors import AbcgWarning
from abcg.inference import FORMAT_VERSION, layout
from abcg.inference.findings import Findings
from abcg.inference.fit import Fit
from abcg.inference.sampled import Sampled
from abcg.simulation.chain import Cost


def lay_out(
    fit: Fit,
    sampled: Sampled,
    findings: Findings,
    *,
    method: str,
    settings: Mapping[str, Any],
    attributes: Mapping[str, str] | None = None,
) -> xr.DataTree:
    """Make the run, and raise its problems as warnings at the line that called the sampler.

    The ``settings`` and the ``attributes`` are those that only this ``method`` has.
    """
    if fit.replication:
        groups = layout.posterior_groups(fit.simulator, sampled.chains, fit.stored, sampled.moments)
    else:
        groups = _all_groups(fit, sampled) | findings.groups
    provenance = {**_provenance(fit, sampled, findings, method, settings), **(attributes or {})}
    groups["posterior"].attrs.update(provenance)
    if fit.check:
        for problem in findings.problems:
            warnings.warn(problem, AbcgWarning, stacklevel=3)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=provenance), **groups})


def _all_groups(fit: Fit, sampled: Sampled) -> dict[str, xr.Dataset]:
    plate_of_block = {block.name: block.plate for block, _ in sampled.steps}
    # A step's statistic is named after its block, as "distance_alpha" is.
    plate_of_statistic = {
        name: plate_of_block.get(name.partition("_")[2]) for name in sampled.chains[0].stats
    }
    return layout.assemble(
        fit.simulator, sampled.chains, fit.stored, plate_of_statistic, sampled.moments
    )


def _provenance(
    fit: Fit, sampled: Sampled, findings: Findings, method: str, settings: Mapping[str, Any]
) -> dict[str, str | int]:
    """The attributes of every run. There is no timestamp, so that equal runs are equal trees."""
    ledger = fit.executor.ledger
    costs = (cost for chain in sampled.chains for cost in chain.costs.values())
    cost = sum(costs, sampled.cost_before or Cost())
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "abcg",
        "method": method,
        "settings": layout.as_json(fit.stored_settings(settings)),
        "seed": str(fit.seed),
        "versions": json.dumps(library_versions()),
        "data_sha256": layout.data_digest(fit.simulator),
        "simulations": ledger.total - ledger.spent["checks"],
        "latent_simulations": cost.latent,
        "non_finite_simulations": cost.non_finite,
        "failures": json.dumps(fit.executor.record.as_data()),
        "check_simulations": ledger.spent["checks"],
        "plan": json.dumps(findings.remarks),
        "warnings": json.dumps(findings.problems),
    }


@cache
def library_versions() -> dict[str, str]:
    """The versions of abcg and of the libraries on which every run's draws depend."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "xarray")}
    return {"abcg": __version__, **libraries}
