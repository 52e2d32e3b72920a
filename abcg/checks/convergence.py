"""Do the chains agree, and are there enough effective draws? R-hat and ESS are ArviZ's.

ArviZ gives a full effective size to draws whose range is below 1e-15, or that never move. So it is
shown draws of unit range, and chains that never moved are found here.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.graph.wording import first_few
from abcg.simulation.moments import Moments

WORST_R_HAT = 1.05  # a stricter limit would be passed by chance among hundreds of groups
STUCK_R_HAT, LONGEST_BY_CHANCE = 1.5, 300  # for any of a million groups; and in draws
FEWEST_EFFECTIVE = 100  # a mean is then known to a tenth of its sd
MOST_PAIRED = 20  # of a slow parameter's entries, in the search for the one that holds it
MOST_EXAMINED = 200  # of a parameter's entries, by the warnings
LOCKED = 0.9  # the correlation from which two slow parameters are taken to hold each other back
FEWEST_DRAWS = 4  # of a chain, for any diagnostic
FOR_A_FROZEN_CHAIN = (
    "Give a longer warm-up, narrow the priors, and see that the data are possible around that value"
)


def problems(posterior: xr.Dataset, blocks: list[tuple[str, ...]], prior: Values) -> list[str]:
    """Warnings about Markov chains whose blocks hold these parameters.

    ``prior`` has draws (rows, groups, *shape) of each, which show where a chain may rightly rest.
    """
    apart: dict[str, float] = {}
    slow: dict[str, float] = {}
    frozen: dict[str, Array] = {}  # for each entry, the chains that never moved
    suspects: dict[str, Array] = {}
    for name, labels, draws in scalars(posterior):
        examined = _most_suspect(draws)
        ess, r_hat = diagnostics(draws[examined])
        # A single visit to another mode hardly moves the ranks, but it decides the sd.
        ess = np.fmin(ess, effective_size(draws[examined], "sd"))
        apart |= {labels[i]: r for i, r in zip(examined, r_hat, strict=True) if r > WORST_R_HAT}
        slow |= {labels[i]: n for i, n in zip(examined, ess, strict=True) if n < FEWEST_EFFECTIVE}
        if (poor := (r_hat > WORST_R_HAT) | (ess < FEWEST_EFFECTIVE)).any():
            suspects[name] = standardised(draws[examined[poor][:MOST_PAIRED]])
        still = never_moved(draws)
        for entry in np.flatnonzero(still.any(axis=1)):
            resting = draws[entry, still[entry], 0]
            possible = prior[name].reshape(len(prior[name]), -1)[:, entry]
            if labels[entry] in apart or np.ptp(resting) or not _has_mass(possible, resting[0]):
                frozen[labels[entry]] = np.flatnonzero(still[entry])

    found = []
    if frozen:
        chains = np.unique(np.concatenate(list(frozen.values())))
        found.append(
            f"{'chain' if len(chains) == 1 else 'chains'} {first_few(chains)} never moved in "
            f"{first_few(frozen)}, so those draws are not from the posterior. {FOR_A_FROZEN_CHAIN}"
        )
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
    if posterior.sizes["draw"] < FEWEST_DRAWS:
        found.append("too few draws to tell whether the chains have converged. Ask for more draws")
    return found + list(_locked_pairs(suspects, blocks))


def disagreements(simulator: Simulator, moments: Mapping[str, Moments], draws: int) -> list[str]:
    """Warnings about all the groups, where only their moments were kept."""
    found = []
    limit = max(STUCK_R_HAT, np.sqrt(1 + LONGEST_BY_CHANCE / draws))  # chance reaches far in many
    for name, by_chain in moments.items():
        plate = str(simulator.nodes[name].plate)
        labels = simulator.plates[plate].labels
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(by_chain.r_hat(), posinf=1e9)
        r_hat = r_hat.reshape(len(labels), -1).max(axis=1)
        if len(stuck := np.flatnonzero(r_hat > limit)):
            worst_first = [labels[group] for group in stuck[np.argsort(-r_hat[stuck])]]
            found.append(
                f"the chains disagree on '{name}' in {plate} {first_few(worst_first)} (R-hat up to "
                f"{r_hat.max():.2f}). Look at those data; a longer warm-up may help"
            )
        # A whole number may rightly rest, and so may a constant, which all chains agree on.
        may_rest = (by_chain.mean % 1 == 0) | (np.ptp(by_chain.mean, axis=0) == 0)
        still = ((by_chain.variance == 0) & ~may_rest).any(axis=0).reshape(len(labels), -1)
        if draws >= FEWEST_DRAWS and still.any():
            groups = first_few(labels[int(group)] for group in np.flatnonzero(still.any(axis=1)))
            found.append(
                f"a chain never moved in '{name}' of {plate} {groups}. {FOR_A_FROZEN_CHAIN}"
            )
    return found


def scalars(posterior: xr.Dataset) -> Iterator[tuple[str, list[str], Array]]:
    """Each variable's name, the labels of its entries, and their draws (entries, chain, draw)."""
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose(..., "chain", "draw")
        entries = itertools.product(*(variable[dim].to_numpy() for dim in variable.dims[:-2]))
        labels = [f"{name}[{', '.join(map(str, e))}]" if e else str(name) for e in entries]
        yield str(name), labels, variable.to_numpy().reshape(-1, *variable.shape[-2:]).astype(float)


def diagnostics(draws: Array) -> tuple[Array, Array]:
    """The bulk effective size and the rank R-hat of each of the (entries, chains, draws)."""
    return effective_size(draws, "bulk"), rank_r_hat(draws)


def effective_size(draws: Array, of: str) -> Array:
    """That of each entry's "bulk", "mean" or "sd". It is NaN if no chain moved."""
    if draws.shape[-1] < FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        ess = array_stats.ess(standardised(draws), method=of)
    return np.where(never_moved(draws).all(axis=1), np.nan, ess)


def rank_r_hat(draws: Array) -> Array:
    """Each entry's R-hat. If no chain moved, it is infinite where they rest apart, and else NaN."""
    if draws.shape[1] == 1:  # a single chain is compared with itself, half against half
        draws = draws[..., : draws.shape[-1] // 2 * 2].reshape(len(draws), 2, -1)
    if draws.shape[-1] < FEWEST_DRAWS:
        return np.full(len(draws), np.nan)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        r_hat = array_stats.rhat(standardised(draws))
    apart = (draws[:, :, 0] != draws[:, :1, 0]).any(axis=1)
    return np.where(never_moved(draws).all(axis=1), np.where(apart, np.inf, np.nan), r_hat)


def ranges(draws: Array) -> Array:
    """The range of each of the (entries, chains, draws); one where that is zero or not finite."""
    with np.errstate(all="ignore"):
        width = np.ptp(draws.astype(float), axis=(1, 2))
    return np.where(np.isfinite(width) & (width > 0), width, 1)


def standardised(draws: Array) -> Array:
    """The (entries, chains, draws), each entry in units of its range."""
    return draws / ranges(draws)[:, None, None]


def never_moved(draws: Array) -> Array:
    """Whether each of the (entries, chains) kept one value, for enough draws to tell."""
    return (draws == draws[..., :1]).all(axis=-1) & (draws.shape[-1] >= FEWEST_DRAWS)


def _has_mass(prior: Array, value: float) -> bool:
    """Whether the posterior may lie wholly at this value, as a change point's or a constant's does.

    It may if the prior's draws hit the value, are whole numbers, or mostly repeat one another.
    """
    repeats = len(np.unique(prior)) <= len(prior) / 2
    return bool(repeats or (prior == value).any() or (prior.astype(float) % 1 == 0).all())


def _most_suspect(draws: Array) -> Array:
    """The entries to examine. Ranks are slow to take for thousands, so those that move least."""
    if len(draws) <= MOST_EXAMINED or draws.shape[-1] < FEWEST_DRAWS:
        return np.arange(len(draws))
    draws = standardised(draws)
    with np.errstate(all="ignore"):  # a constant gets NaN, which sorts last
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
