"""SMC-ABC with adaptive tolerances: Del Moral, Doucet and Jasra (2012); the paper's Algorithm 5.

Each particle θ carries M simulations, of which hits(θ) are within the present tolerance. A step

1. lowers the tolerance until the effective sample size has shrunk by ``SHRINK``, with weights
   multiplied by the share of each particle's hits that survive;
2. resamples if that size is below half the particles;
3. makes one Metropolis-Hastings move, Gaussian with twice the particles' covariance, accepted
   with probability hits(θ′) π(θ′) / hits(θ) π(θ).

The printed algorithm repeats the move until it hits and has no prior ratio; this form is the one
that leaves the ABC posterior invariant.

With no set number of steps, the move is repeated until most particles are distinct again, and the
run ends when moves are too rarely accepted for that, or the tolerance can fall no further.
"""

from collections.abc import Callable

import numpy as np

from abcg.blocks.block import Block, Cost
from abcg.errors import AbcgError
from abcg.graph.node import Array, Values
from abcg.samplers.chain import Chain
from abcg.samplers.resumable import measured
from abcg.simulation.executor import executor_of
from abcg.simulation.ledger import BudgetSpent
from abcg.steps.support import has_atoms

SHRINK = 0.9
FEWEST_DISTINCT = 0.1  # as a share of the particles
# With no set number of steps: the share kept distinct, and the acceptance that ends the run.
DISTINCT, RARELY, MOST_MOVES, MOST_STEPS = 0.7, 0.03, 40, 400


def run_smc(
    rng: np.random.Generator,
    tick: Callable[[int], object],
    *,
    block: Block,
    particles: int,
    steps: int | None,
    repeats: int,
) -> Chain:
    cloud, executor = _Cloud(block, repeats), executor_of(block.simulator)
    theta = cloud.from_prior(rng, particles)
    log_prior, distance = cloud.log_prior(theta), cloud.distances(rng, theta)
    executor.require_most_to_work()
    if not np.isfinite(distance).any():
        raise AbcgError("no simulation from the prior was finite; check the simulator and priors")
    tolerance = float(distance[np.isfinite(distance)].max())
    weight = _hits(distance, tolerance).astype(float)
    rank = _spread(theta, np.ones(particles)).shape[1]
    history: list[tuple[float, float, float]] = []

    def move(alive: Array, spread: Array) -> int:
        proposal = theta[alive] + rng.standard_normal((len(alive), spread.shape[1])) @ spread.T
        new_prior = cloud.log_prior(proposal)
        possible = np.isfinite(new_prior)  # nothing is simulated outside the prior's support
        who, proposal, new_prior = alive[possible], proposal[possible], new_prior[possible]
        try:
            new_distance = cloud.distances(rng, proposal)
        except BudgetSpent:  # on calls that failed and were made again
            return 0
        ratio = _hits(new_distance, tolerance) / _hits(distance[who], tolerance)
        accept = np.log(rng.random(len(who))) < np.log(ratio) + new_prior - log_prior[who]
        moved = who[accept]
        theta[moved], log_prior[moved] = proposal[accept], new_prior[accept]
        distance[moved] = new_distance[accept]
        return len(moved)

    def can_move() -> bool:
        return particles * repeats * block.data_groups <= executor.ledger.left

    for _ in range(steps or MOST_STEPS):
        if history and not can_move():
            break
        before = tolerance
        tolerance, weight = _tighten(distance, weight, tolerance)
        size = _effective_size(weight)
        if size < particles / 2:
            kept = _resample(rng, weight)
            theta, log_prior, distance = theta[kept], log_prior[kept], distance[kept]
            weight = np.ones(particles)

        alive, spread = np.flatnonzero(weight), np.sqrt(2) * _spread(theta, weight)
        accepted = [move(alive, spread)]
        while not steps and len(accepted) < MOST_MOVES and _distinct(theta[alive]) < DISTINCT:
            if not can_move():
                break
            accepted.append(move(alive, spread))
        acceptance = sum(accepted) / (len(accepted) * len(alive))
        history.append((tolerance, size, acceptance))
        tick(1)
        if not steps and (tolerance >= before or (len(accepted) > 1 and acceptance < RARELY)):
            break

    notes = _collapse(theta[weight > 0], particles, rank)
    kept = rng.permutation(_resample(rng, weight))
    columns = dict(zip(("tolerance", "ess", "acceptance"), np.array(history).T, strict=True))
    stats = {"distance": distance[kept].min(axis=1)}
    return Chain(cloud.values(theta[kept]), stats, {block.name: cloud.cost}, columns, notes)


class _Cloud:
    """The model seen as rows of one flat vector."""

    def __init__(self, block: Block, repeats: int) -> None:
        self.block, self.simulator, self.repeats, self.cost = (
            block,
            block.simulator,
            repeats,
            Cost(),
        )
        self.shapes = {n.name: (self.simulator.count(n.plate), *n.shape) for n in block.nodes}

    def from_prior(self, rng: np.random.Generator, rows: int) -> Array:
        values = self.block.propose(rng, rows, self.simulator.known)
        for node in self.block.nodes:
            if values[node.name].dtype.kind != "f":
                raise AbcgError(f"SMC cannot move the integer '{node.name}'; use another method")
            first = values[node.name].reshape(rows, -1)
            if node.log_density and any(map(has_atoms, first.T[:100])):
                raise AbcgError(
                    f"SMC cannot move '{node.name}', whose prior has a grid or a spike; use "
                    "another method"
                )
            if node.log_density is None:
                raise AbcgError(
                    f"SMC needs the prior density of '{node.name}': give it log_density= or a "
                    "SciPy prior, or use another method"
                )
        return np.hstack([values[name].reshape(rows, -1) for name in self.shapes])

    def values(self, theta: Array) -> Values:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes.values()])
        columns = zip(self.shapes.items(), np.split(theta, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(len(theta), *shape) for (name, shape), part in columns}

    def log_prior(self, theta: Array) -> Array:
        values = self.simulator.known | self.values(theta)
        terms = [self.simulator.log_density(n, values).sum(axis=1) for n in self.block.nodes]
        return np.sum(terms, axis=0)

    def distances(self, rng: np.random.Generator, theta: Array) -> Array:
        """(particles, repeats)."""
        if not len(theta):
            return np.empty((0, self.repeats))
        rows = theta.repeat(self.repeats, axis=0)
        table = measured(self.block, rng, len(rows), self.values(rows))
        self.cost += table.cost
        return table.distance.reshape(-1, self.repeats)


def _distinct(theta: Array) -> float:
    return len(np.unique(theta, axis=0)) / len(theta)


def _hits(distance: Array, tolerance: float) -> Array:
    return (distance <= tolerance).sum(axis=1)


def _effective_size(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def _tighten(distance: Array, weight: Array, tolerance: float) -> tuple[float, Array]:
    """The largest tolerance that shrinks the effective size enough, and the weights under it."""
    share = weight / np.maximum(_hits(distance, tolerance), 1)
    options = np.unique(distance[(distance <= tolerance) & (weight[:, None] > 0)])
    goal = SHRINK * _effective_size(weight)
    low, high = 0, len(options) - 1
    while low < high:
        middle = (low + high + 1) // 2
        if _effective_size(share * _hits(distance, options[middle])) <= goal:
            low = middle
        else:
            high = middle - 1
    return float(options[low]), share * _hits(distance, options[low])


def _resample(rng: np.random.Generator, weight: Array) -> Array:
    """Systematic resampling."""
    edges = np.cumsum(weight)
    points = (rng.random() + np.arange(len(weight))) / len(weight) * edges[-1]
    return np.minimum(np.searchsorted(edges, points, side="right"), np.flatnonzero(weight)[-1])


def _spread(theta: Array, weight: Array) -> Array:
    """A root of the particles' covariance, with one column for each direction that they span."""
    usable = (weight > 0) & (np.abs(theta) < 1e100).all(axis=1)
    theta, share = theta[usable], weight[usable] / weight[usable].sum()
    centred = theta - theta[:1]  # exactly zero if all are copies of one
    centred = (centred - share @ centred) * np.sqrt(share)[:, None]
    scale = np.linalg.norm(centred, axis=0)
    unit = centred / np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(unit.T @ unit)
    spanned = variances > 1e-10
    return scale[:, None] * directions[:, spanned] * np.sqrt(variances[spanned])


def _collapse(alive: Array, particles: int, prior_rank: int) -> tuple[str, ...]:
    distinct = np.unique(alive, axis=0)
    rank = _spread(distinct, np.ones(len(distinct))).shape[1]
    if len(distinct) > max(1, FEWEST_DISTINCT * particles) and rank >= prior_rank:
        return ()
    return (
        f"the SMC particles collapsed: {len(distinct):,} distinct of {particles:,}, spanning "
        f"{rank} of {prior_rank} dimensions. Use more particles, fewer steps, or ABC-Gibbs",
    )
