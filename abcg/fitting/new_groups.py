"""For a prediction: the parameters of groups that a run has not seen, given their rows."""

from collections.abc import Sequence

import numpy as np

from abcg.fitting.crossed import for_the_learner
from abcg.fitting.tasks import Outcome
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.trained import Trained
from abcg.mcmc.state import State
from abcg.mcmc.target import Factor, Target, Variable
from abcg.mcmc.window import run_window, settle
from abcg.simulation.groups import GroupSimulator
from abcg.tracing.priors.choice import find_prior
from abcg.tracing.priors.target import Likelihoods
from abcg.tracing.rows import some_rows, thinned

FEWEST_CHAINS = 100  # since the moves are tuned on the chains' spread
DRAWS_TO_CONFIRM = 200  # a prior's density
LAST_SWEEPS = 12  # once the chains have settled
SIMULATIONS = 20_000  # from which a likelihood is learned for a prediction
SIMULATIONS_FOR_A_GROUP = 20  # at the least


def given_their_rows(
    rng: np.random.Generator,
    simulator: Simulator,
    plate: str,
    groups: Array,
    likelihoods: Likelihoods,
    values: Values,
) -> Values:
    """A run's ``values``, with new draws in these groups and in all that lie within them.

    Each draw has a chain of its own, which starts from the population while the likelihood's power
    rises. The shared parameters stay as the run has them.
    """
    part = simulator.restrict(plate, groups)
    parameters = part.of_kind("parameter")
    free = [node for node in parameters if plate in structure.lineage(part.plates, node.plate)]
    draws = max(map(len, values.values()))
    start = _start_of_each_chain(part, values, draws)
    target = _target(rng, part, free, likelihoods, start)

    state = target.redrawn(rng, State({}, {node.name: start[node.name] for node in parameters}))
    mode = settle(rng, target, state, plate)
    state = run_window(rng, mode.kernel, mode.chains, LAST_SWEEPS).chains

    result = dict(values)
    for node in free:
        inside = np.isin(simulator.enclosing(node.plate, plate), groups)
        result[node.name] = values[node.name].copy()
        result[node.name][:, inside] = state.values[node.name][:draws]
    return result


def _start_of_each_chain(part: Simulator, values: Values, draws: int) -> Values:
    """The run's draws in this part of the model, repeated if they are too few for the chains."""
    draw_of_chain = np.arange(max(draws, FEWEST_CHAINS)) % draws
    start = some_rows(part.select(values) | part.known, draw_of_chain)
    for name, value in start.items():
        if name not in part.known:
            start[name] = np.resize(value, (len(draw_of_chain), *value.shape[1:]))
    return start


def _target(
    rng: np.random.Generator,
    part: Simulator,
    free: Sequence[Node],
    likelihoods: Likelihoods,
    start: Values,
) -> Target:
    """The posterior of the ``free`` parameters, with the others held where each chain has them."""

    def parents(name: str) -> set[str]:
        return structure.sources(part.nodes, part.nodes[name].parents)

    _, few = thinned(rng, start, DRAWS_TO_CONFIRM)
    variables = {
        node.name: Variable(find_prior(rng, part, node, few), node.plate, parents(node.name))
        for node in free
    }
    factors = {
        name: Factor(likelihood, part.by_row.nodes[name].plate, parents(name), cost)
        for name, (likelihood, cost) in likelihoods.items()
    }
    parameters = part.of_kind("parameter")
    held = {node.name: node.plate for node in parameters if node.name not in variables}
    return Target(variables, factors, part.by_row.plates, part.known, held)


def learned_at(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values
) -> Trained:
    """Learn the likelihood of this table's rows in one round, at the draws that it must serve.

    It comes with the replicates by which ``prediction_error.py`` measures it.
    """
    learner = DensityLearner(simulator, node)
    source = GroupSimulator(simulator, {}, [int(rng.integers(2**63))])
    drawn = {name: value for name, value in values.items() if name not in simulator.known}
    draws = max(map(len, drawn.values()))
    groups = simulator.count(node.plate)
    count = max(SIMULATIONS // groups, SIMULATIONS_FOR_A_GROUP)
    tasks = [
        source.task(node, group, drawn, rng.integers(draws, size=count)) for group in range(groups)
    ]
    results = source.simulate(tasks, inheritable=False)
    near = np.ones(count, bool)
    outcomes = [Outcome(task, data, near) for task, data in zip(tasks, results, strict=True)]
    learner.add(for_the_learner(rng, source, node, outcomes))
    learner.fit(rng)
    learner.final(rng)
    return learner.trained()
