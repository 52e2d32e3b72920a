"""Train a learner on one table, with no sampler."""

import numpy as np

from abcg.likelihood.parents import parent_values
from abcg.likelihood.protocol import Simulations


def train(learner, simulator, each, seed=0):
    """One round, in which every group is simulated at ``each`` draws from the prior."""
    rng, made, plate = np.random.default_rng(seed), [], learner.node.plate
    simulator = simulator.with_nodes([learner.node])
    for group in range(simulator.count(plate)):
        part = simulator.restrict(plate, np.array([group])) if plate else simulator
        node, values = part.nodes[learner.node.name], part.prior(rng, each)
        results = part.draw_batch(node, part.batches[node.name][0], rng, each, values)
        results, parents = results[:, 0] if plate else results, parent_values(part, node, values)
        made.append(Simulations(group, parents[:, 0], results, np.ones(each, bool)))
    learner.add(made)
    learner.fit(rng)
    return learner.final(rng)
