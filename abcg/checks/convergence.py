"""Do the chains agree, and are there enough effective draws? R-hat and ESS are ArviZ's.

ArviZ gives a full effective size to draws whose range is below 1e-15, or that never move. So it is
shown draws of unit range, and chains that never moved are found here.
"""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from abcg.graph.simulator import Simulator
from abcg.graph.support import Support
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few
from abcg.simulation.moments import Moments


@dataclass(frozen=True)
class ConvergenceLimits:
    """When chains have not converged. An *entry* is one number of a parameter, in one group."""

    worst_r_hat: float = 1.05  # among hundreds of groups, chance would exceed a stricter limit
    fewest_effective: int = 100  # draws; a mean is then known to a tenth of its sd
    fewest_draws: int = 4  # of a chain, for any diagnostic
    most_examined: int = 200  # of a parameter's entries
    most_paired: int = 20  # of a slow parameter's entries, in the search for one that holds it
    locked: float = 0.9  # the correlation from which two slow parameters hold each other back
    stuck_r_hat: float = 1.5  # the limit for each of as many as a million groups
    longest_by_chance: int = 300  # an autocorrelation time, in draws, that one of those may have


LIMITS = ConvergenceLimits()
FOR_A_FROZEN_CHAIN = (
    "Give a longer warm-up, narrow the priors, and see that the data are possible around that value"
)


def problems(posterior: xr.Dataset, blocks: list[tuple[str, ...]], prior: Values) -> list[str]:
    """The warnings about Markov chains whose ``blocks`` hold these parameters.

    ``prior`` has draws (rows, groups, *shape) of each, which show where a chain may rightly rest.
    """
    faults = _Faults()
    for name, labels, draws in scalars(posterior):
        faults.add_mixing(name, labels, draws)
        faults.add_frozen(labels, draws, prior[name])
    found = faults.warnings()
    if posterior.sizes["draw"] < LIMITS.fewest_draws:
        found.append("too few draws to tell whether the chains have converged. Ask for more draws")
    return found + list(_locked_pairs(faults.poor_draws, blocks))


class _Faults:
    """Gathers the entries that have not converged, by their labels.

    Its methods take the draws of one parameter, as (entries, chains, draws).
    """

    def __init__(self) -> None:
        self.apart: dict[str, float] = {}  # their R-hat
        self.slow: dict[str, float] = {}  # their effective size
        self.frozen: dict[str, Array] = {}  # the chains that never moved
        self.poor_draws: dict[str, Array] = {}  # by parameter, those of some such entries

    def add_mixing(self, name: str, labels: list[str], draws: Array) -> None:
        """Note the entries on which the chains disagree, or that have few effective draws."""
        examined = _most_suspect(draws)
        ess, r_hat = diagnostics(draws[examined])
        # A single visit to another mode hardly moves the ranks, but it decides the sd.
        ess = np.fmin(ess, effective_size(draws[examined], "sd"))
        apart = r_hat > LIMITS.worst_r_hat
        slow = ess < LIMITS.fewest_effective
        self.apart |= {labels[examined[i]]: r_hat[i] for i in np.flatnonzero(apart)}
        self.slow |= {labels[examined[i]]: ess[i] for i in np.flatnonzero(slow & ~apart)}
        poor = examined[apart | slow]
        if len(poor):
            self.poor_draws[name] = standardised(draws[poor[: LIMITS.most_paired]])

    def add_frozen(self, labels: list[str], draws: Array, prior: Array) -> None:
        """Note the chains that never moved, unless they agree on a value that may be certain."""
        still = never_moved(draws)
        for entry in np.flatnonzero(still.any(axis=1)):
            resting = draws[entry, still[entry], 0]
            agree = labels[entry] not in self.apart and not np.ptp(resting)
            if not (agree and _has_mass(prior.reshape(len(prior), -1)[:, entry], resting[0])):
                self.frozen[labels[entry]] = np.flatnonzero(still[entry])

    def warnings(self) -> list[str]:
        """One sentence for each kind of fault, which names the worst entries."""
        found = []
        if self.frozen:
            chains = np.unique(np.concatenate(list(self.frozen.values())))
            found.append(
                f"{'chain' if len(chains) == 1 else 'chains'} {first_few(chains)} never moved in "
                f"{first_few(self.frozen)}, so those draws are not from the posterior. "
                f"{FOR_A_FROZEN_CHAIN}"
            )
        if self.apart:
            names = first_few(sorted(self.apart, key=lambda label: -self.apart[label]))
            found.append(
                f"the chains disagree on {names} (R-hat up to {max(self.apart.values()):.2f}). Run "
                "them for longer; if they still do, each is stuck in its own part of the "
                "posterior: update these parameters in a joint block, or use rejection"
            )
        if self.slow:
            names = first_few(sorted(self.slow, key=lambda label: self.slow[label]))
            found.append(
                f"too few effective draws of {names} (down to {min(self.slow.values()):.0f}; "
                f"{LIMITS.fewest_effective} are needed). Ask for more draws"
            )
        return found


def disagreements(simulator: Simulator, moments: Mapping[str, Moments], draws: int) -> list[str]:
    """The warnings about all the groups, where each chain kept only their means and variances."""
    found = []
    # Among very many groups, chance alone takes the R-hat of short chains far.
    limit = max(LIMITS.stuck_r_hat, np.sqrt(1 + LIMITS.longest_by_chance / draws))
    for name, by_chain in moments.items():
        plate = str(simulator.nodes[name].plate)
        labels = simulator.plates[plate].labels
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(by_chain.r_hat(), posinf=1e9)
        r_hat = r_hat.reshape(len(labels), -1).max(axis=1)
        stuck = np.flatnonzero(r_hat > limit)
        if len(stuck):
            worst_first = [labels[group] for group in stuck[np.argsort(-r_hat[stuck])]]
            found.append(
                f"the chains disagree on '{name}' in {plate} {first_few(worst_first)} (R-hat up to "
                f"{r_hat.max():.2f}). Look at those data; a longer warm-up may help"
            )
        # A whole number may rightly rest, and so may a constant, which all chains agree on.
        may_rest = (by_chain.mean % 1 == 0) | (np.ptp(by_chain.mean, axis=0) == 0)
        still = ((by_chain.variance == 0) & ~may_rest).any(axis=0).reshape(len(labels), -1)
        if draws >= LIMITS.fewest_draws and still.any():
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
    """The effective sample size of each of the (entries, chains, draws); NaN if no chain moved.

    It is the size for estimating the "bulk", the "mean" or the "sd".
    """
    if draws.shape[-1] < LIMITS.fewest_draws:
        return np.full(len(draws), np.nan)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        ess = array_stats.ess(standardised(draws), method=of)
    return np.where(never_moved(draws).all(axis=1), np.nan, ess)


def rank_r_hat(draws: Array) -> Array:
    """Each entry's R-hat. If no chain moved, it is infinite where they rest apart, and else NaN."""
    if draws.shape[1] == 1:  # a single chain is compared with itself, half against half
        draws = draws[..., : draws.shape[-1] // 2 * 2].reshape(len(draws), 2, -1)
    if draws.shape[-1] < LIMITS.fewest_draws:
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
    return (draws == draws[..., :1]).all(axis=-1) & (draws.shape[-1] >= LIMITS.fewest_draws)


def _has_mass(prior: Array, value: float) -> bool:
    """Whether the posterior may lie wholly at this value, as a change point's or a constant's does.

    It may if the prior's draws hit the value, are whole numbers, or mostly repeat one another.
    """
    repeats = len(np.unique(prior)) <= len(prior) / 2
    return bool(repeats or (prior == value).any() or Support(prior).whole)


def _most_suspect(draws: Array) -> Array:
    """The entries to examine: those that move least, since ranks are slow to take for thousands."""
    if len(draws) <= LIMITS.most_examined or draws.shape[-1] < LIMITS.fewest_draws:
        return np.arange(len(draws))
    draws = standardised(draws)
    with np.errstate(all="ignore"):  # a constant gets NaN, which sorts last
        jumps = np.square(np.diff(draws)).mean(axis=(1, 2)) / draws.var(axis=(1, 2))
    return np.sort(np.argsort(jumps)[: LIMITS.most_examined])


def _locked_pairs(suspects: dict[str, Array], blocks: list[tuple[str, ...]]) -> Iterator[str]:
    """Advise a joint block for each two slow parameters that correlate, and are not in one."""
    for first, second in itertools.combinations(suspects, 2):
        if any(first in block and second in block for block in blocks):
            continue
        of_first = suspects[first].reshape(len(suspects[first]), -1)
        of_second = suspects[second].reshape(len(suspects[second]), -1)
        count = len(of_first)
        correlation = np.nan_to_num(np.corrcoef(of_first, of_second)[:count, count:])
        strongest = correlation.flat[np.abs(correlation).argmax()]
        if abs(strongest) > LIMITS.locked:
            yield (
                f"'{first}' and '{second}' can hardly move one at a time (correlation "
                f"{strongest:.2f}). Put them in a joint block: model.block('{first}', '{second}')"
            )
