"""Put a finished run through the checks of its draws. The package's docstring lists the others."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from abcg.abc.blocks.block import Block
from abcg.abc.chain import block_stats
from abcg.abc.checks import block as block_checks
from abcg.abc.checks import information as block_information
from abcg.abc.checks import whole as whole_checks
from abcg.abc.gibbs import Scan
from abcg.checks import convergence, cut_off, datasets, failed, information, predictive, vague
from abcg.checks.draws import KeptDraws
from abcg.checks.skipped import Skipped
from abcg.graph.failures import FailureRecord
from abcg.graph.labelled import dataset
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.simulation.chain import Chain


def review(
    rng: np.random.Generator,
    simulator: Simulator,
    scan: Scan,
    chains: Sequence[Chain],
    record: FailureRecord,
    skipped: Skipped,
    whole: Block | None = None,
    *,
    learned: Sequence[str] = (),
    slow: bool = False,
    stores_draws: bool = True,
) -> tuple[list[str], dict[str, xr.Dataset]]:
    """Check a run. Returns its warnings, and draws of the prior and of the posterior predictive.

    ``scan`` is empty for rejection and SMC, which have the ``whole`` block in its place. ``record``
    holds the run's failed calls, and ``learned`` names the nodes that have a learned likelihood.
    Under a budget, the checks make do with what is left of it, and those that cannot are
    ``skipped``. A ``slow`` simulator is asked for fewer data sets. Without ``stores_draws``, only
    the warnings are returned, beside an empty dict.
    """
    draws = KeptDraws(rng, simulator, chains)
    has_tables = whole is not None or any(step.with_table for _, step in scan)
    shared_matches = whole.matches if whole else _matches_of(simulator, learned)

    # The checks, in the order in which they may spend what a budget has left.
    nearby_failures = cut_off.beside_the_posterior(rng, simulator, record, draws.shuffled)
    poor_tables, blamed_priors = _check_tables(rng, scan, chains, draws, skipped)
    lost_by_blocks = _check_summaries_of_blocks(rng, scan, chains, draws, skipped)
    far_from_the_data = _check_distances(rng, whole, chains, draws, skipped) if whole else []
    predictions = predictive.check(rng, simulator, draws.shuffled, skipped, slow)
    lost_by_all = information.problems(shared_matches, draws.shuffled, predictions.data, skipped)
    failures = failed.problems(record, nearby_failures, predictions.failures, chains, has_tables)
    prior = datasets.draw_prior(rng, simulator, draws)
    not_converged = [] if whole else _check_convergence(scan, draws, prior)

    # A vague prior may be the cause of these, and of no others.
    symptoms = [*failures, *poor_tables, *far_from_the_data, *not_converged]
    vague_priors = (
        vague.problems(simulator, prior, draws.by_chain, blamed_priors) if symptoms else []
    )

    warnings = [
        *predictions.without_noise,
        *symptoms,
        *vague_priors,
        *lost_by_blocks,
        *predictions.misfits,
        *lost_by_all,
        *skipped.warnings,
    ]
    if not stores_draws:
        return warnings, {}
    return warnings, datasets.to_store(draws, list(chains[0].draws), prior, predictions.data)


def _check_tables(
    rng: np.random.Generator,
    scan: Scan,
    chains: Sequence[Chain],
    draws: KeptDraws,
    skipped: Skipped,
) -> tuple[list[str], list[str]]:
    """The warnings about each block's updates, and the blocks whose prior those blame."""
    warnings = []
    blamed = []
    for block, step in scan:
        stats = block_stats(chains, block.name)
        check = partial(
            block_checks.problems, rng, block, step, draws.states, draws.pooled, stats, skipped.add
        )
        reserve = predictive.least_cost(draws.simulator)
        if found := skipped.if_affordable(f"the tables of {block.describe()}", reserve, check):
            warnings += found.warnings
            if found.blames_the_prior:
                blamed.append(block.name)
    return warnings, blamed


def _check_summaries_of_blocks(
    rng: np.random.Generator,
    scan: Scan,
    chains: Sequence[Chain],
    draws: KeptDraws,
    skipped: Skipped,
) -> list[str]:
    """The warning about information that is lost by the blocks which compare summaries."""
    blocks = [block for block, _ in scan if "distance" in block_stats(chains, block.name)]
    state = draws.states[0]
    check = partial(block_information.problems, rng, blocks, state, draws.pooled, skipped.add)
    reserve = predictive.least_cost(draws.simulator)
    return skipped.if_affordable("the summaries", reserve, check) or []


def _check_distances(
    rng: np.random.Generator,
    whole: Block,
    chains: Sequence[Chain],
    draws: KeptDraws,
    skipped: Skipped,
) -> list[str]:
    """The warning about how near the data rejection or SMC came."""
    achieved = np.concatenate([chain.stats["distance"] for chain in chains])
    check = partial(
        whole_checks.problems, rng, whole, draws.shuffled, draws.pooled, achieved, chains[0].remedy
    )
    return skipped.if_affordable("the distances", 0, check) or []


def _check_convergence(scan: Scan, draws: KeptDraws, prior: Values) -> list[str]:
    """The warnings about Markov chains."""
    blocks = [block.spec.parameters for block, _ in scan]
    # On a likelihood the levels carry one another, so they count as one joint block.
    levels = [block for block, step in scan if step.needs.likelihood]
    blocks.append(tuple(name for level in levels for name in level.spec.parameters))
    return convergence.problems(dataset(draws.simulator, draws.by_chain), blocks, prior)


def _matches_of(simulator: Simulator, learned: Sequence[str]) -> list[Match]:
    """The summaries through which learned likelihoods saw their data."""
    matches = []
    for name in learned:
        node = simulator.nodes[name]
        if summaries := summaries_of_the_data(simulator, node, overall=False):
            matches.append(Match(simulator, node, summaries, None))
    return matches
