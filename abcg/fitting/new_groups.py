"""The parameters of groups that a run has not seen, given their rows and each of its draws."""

from collections.abc import Callable, Mapping

import numpy as np

from abcg.fitting.crossed import Splitter
from abcg.fitting.rounds import parents_of
from abcg.graph import structure
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.protocol import Likelihood, Simulations
from abcg.mcmc.state import State
from abcg.mcmc.target import Factor, Target, Variable
from abcg.mcmc.window import run_window, settle
from abcg.simulation.groups import GroupSimulator
from abcg.tracing.priors.choice import find_prior
from abcg.tracing.rows import some_rows, thinned

FEWEST_CHAINS, CONFIRMING = 100, 200
LAST_SWEEPS = 12
SIMULATIONS, FOR_EACH_GROUP = 20_000, 20  # of a likelihood that is learned for a forecast


def given_their_rows(
    rng: np.random.Generator,
    simulator: Simulator,
    plate: str,
    groups: Array,
    likelihoods: Mapping[str, tuple[Callable[[Values], Array], float]],
    values: Values,
) -> Values:
    """The ``values``, with new draws in these groups and in all that lie within them.

    Each draw has a chain of its own, which starts from the population while the likelihood's power
    rises. The shared parameters stay as the run has them.
    """
    part, draws = simulator.restrict(plate, groups), max(map(len, values.values()))
    parameters = part.of_kind("parameter")
    free = [n for n in parameters if plate in structure.lineage(part.plates, n.plate)]
    chains = np.arange(max(draws, FEWEST_CHAINS)) % draws
    start = some_rows(part.select(values) | part.known, chains)
    start = {
        name: own if name in part.known else np.resize(own, (len(chains), *own.shape[1:]))
        for name, own in start.items()
    }

    def parents(name: str) -> set[str]:
        return structure.sources(part.nodes, part.nodes[name].parents)

    few = thinned(rng, start, CONFIRMING)[1]
    variables = {
        n.name: Variable(find_prior(rng, part, n, few), n.plate, parents(n.name)) for n in free
    }
    factors = {
        name: Factor(own, part.by_row.nodes[name].plate, parents(name), cost)
        for name, (own, cost) in likelihoods.items()
    }
    held = {node.name: node.plate for node in parameters if node.name not in variables}
    target = Target(variables, factors, part.by_row.plates, part.known, held)
    state = target.redrawn(rng, State({}, {node.name: start[node.name] for node in parameters}))
    mode = settle(rng, target, state, plate)
    state = run_window(rng, mode.kernel, mode.chains, LAST_SWEEPS).chains

    result = dict(values)
    for node in free:
        inside = np.isin(simulator.enclosing(node.plate, plate), groups)
        result[node.name] = values[node.name].copy()
        result[node.name][:, inside] = state.values[node.name][:draws]
    return result


def learned_at(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values
) -> Likelihood:
    """Of this table's rows, from simulations at these draws, which is where it will be used."""
    learner, groups = DensityLearner(simulator, node, measured=False), simulator.count(node.plate)
    source = GroupSimulator(simulator, {}, [int(rng.integers(2**63))])
    drawn = {name: own for name, own in values.items() if name not in simulator.known}
    count = max(SIMULATIONS // groups, FOR_EACH_GROUP)
    rows = [rng.integers(max(map(len, drawn.values())), size=count) for _ in range(groups)]
    tasks = [source.task(node, group, drawn, own) for group, own in enumerate(rows)]
    results = source.simulate(tasks, inheritable=False)
    near = np.ones(count, bool)
    pairs = zip(tasks, results, strict=True)
    made = [Simulations(task.group, parents_of(source, task), own, near) for task, own in pairs]
    learner.add(list(Splitter(simulator, node)(made)) if node.crossed else made)
    learner.fit(rng)
    return learner.final(rng)
