"""Do the chains agree, and are there enough effective draws? R-hat and ESS are ArviZ's."""

import itertools
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from abcg.graph.node import Array
from abcg.graph.simulator import Simulator
from abcg.graph.wording import first_few
from abcg.samplers.moments import Moments

WORST_R_HAT = 1.05  # a stricter limit would be passed by chance among hundreds of groups
STUCK_R_HAT, LONGEST_BY_CHANCE = 1.5, 300  # for any of a million groups; and in draws
FEWEST_EFFECTIVE = 100  # a mean is then known to a tenth of its sd
MOST_PAIRED = 20  # of a slow parameter's entries, in the search for the one that holds it
MOST_EXAMINED = 200  # of a parameter's entries, by the warnings
LOCKED = 0.9  # the correlation from which two slow parameters are taken to hold each other back


def problems(posterior: xr.Dataset, blocks: list[tuple[str, ...]]) -> list[str]:
    """Warnings about Markov chains whose blocks hold these parameters."""
    apart: dict[str, float] = {}
    slow: dict[str, float] = {}
    suspects: dict[str, Array] = {}
    for name, labels, draws in scalars(posterior):
        examined = _most_suspect(draws)
        ess, r_hat = diagnostics(draws[examined])
        # A single visit to another mode hardly moves the ranks, but it decides the sd.
        ess = np.fmin(ess, diagnostics(draws[examined], ess_of="sd")[0])
        apart |= {labels[i]: r for i, r in zip(examined, r_hat, strict=True) if r > WORST_R_HAT}
        slow |= {labels[i]: n for i, n in zip(examined, ess, strict=True) if n < FEWEST_EFFECTIVE}
        if (poor := (r_hat > WORST_R_HAT) | (ess < FEWEST_EFFECTIVE)).any():
            suspects[name] = draws[examined[poor][:MOST_PAIRED]]

    found = []
    if apart:
        names = first_few(sorted(apart, key=lambda label: -apart[label]))
        found.append(
            f"the chains disagree on {names} (R-hat up to {max(apart.values()):.2f}). Run them for "
            "longer; if they still do, each is stuck in its own part of the posterior: update "
            "these parameters in a joint block, or use rejection"
        )
    if slow := {label: n for label, n in slow.items() if label not in apart}:
        found.append(
            f"too few effective draws of {first_few(sorted(slow, key=lambda label: slow[label]))} "
            f"(down to {min(slow.values()):.0f}; {FEWEST_EFFECTIVE} are needed). Ask for more draws"
        )
    if posterior.sizes["draw"] < 4:
        found.append("too few draws to tell whether the chains have converged. Ask for more draws")
    return found + list(_locked_pairs(suspects, blocks))


def disagreements(simulator: Simulator, moments: Mapping[str, Moments], draws: int) -> list[str]:
    """Of all the groups, where only their moments were kept. Among so many, chance reaches far."""
    found, limit = [], max(STUCK_R_HAT, np.sqrt(1 + LONGEST_BY_CHANCE / draws))
    for name, own in moments.items():
        plate, r_hat = str(simulator.nodes[name].plate), np.nan_to_num(own.r_hat(), posinf=1e9)
        r_hat = r_hat.reshape(len(r_hat), -1).max(axis=1)
        if len(stuck := np.flatnonzero(r_hat > limit)):
            labels = [simulator.plates[plate].labels[g] for g in stuck[np.argsort(-r_hat[stuck])]]
            found.append(
                f"the chains disagree on '{name}' in {plate} {first_few(labels)} (R-hat up to "
                f"{r_hat.max():.2f}). Look at those data; a longer warm-up may help"
            )
    return found


def scalars(posterior: xr.Dataset) -> Iterator[tuple[str, list[str], Array]]:
    """Each variable's name, the labels of its entries, and their draws (entries, chain, draw)."""
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        entries = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[:-2]))
        labels = [f"{name}[{', '.join(map(str, e))}]" if e else str(name) for e in entries]
        yield str(name), labels, variable.to_numpy().reshape(-1, *variable.shape[-2:]).astype(float)


def diagnostics(draws: Array, ess_of: str = "bulk") -> tuple[Array, Array]:
    chains, length = draws.shape[1:]
    if length < 4:
        return np.full(len(draws), np.nan), np.full(len(draws), np.nan)
    # R-hat compares chains, so a single one is compared with itself, half against half.
    halves = draws if chains > 1 else draws[..., : length // 2 * 2].reshape(len(draws), 2, -1)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # about constant draws, which get NaN
        r_hat = array_stats.rhat(halves) if halves.shape[-1] >= 4 else np.full(len(draws), np.nan)
        return array_stats.ess(draws, method=ess_of), r_hat


def _most_suspect(draws: Array) -> Array:
    """Ranks are slow to take for thousands of groups, so examine those that move least."""
    if len(draws) <= MOST_EXAMINED or draws.shape[-1] < 4:
        return np.arange(len(draws))
    jumps = np.square(np.diff(draws)).mean(axis=(1, 2)) / draws.var(axis=(1, 2))
    return np.sort(np.argsort(jumps)[:MOST_EXAMINED])


def _locked_pairs(suspects: dict[str, Array], blocks: list[tuple[str, ...]]) -> Iterator[str]:
    for first, second in itertools.combinations(suspects, 2):
        if any(first in block and second in block for block in blocks):
            continue
        a, b = (suspects[name].reshape(len(suspects[name]), -1) for name in (first, second))
        correlation = np.nan_to_num(np.corrcoef(a, b)[: len(a), len(a) :])
        strongest = correlation.flat[np.abs(correlation).argmax()]
        if abs(strongest) > LOCKED:
            yield (
                f"'{first}' and '{second}' can hardly move one at a time (correlation "
                f"{strongest:.2f}). Put them in a joint block: model.block('{first}', '{second}')"
            )
