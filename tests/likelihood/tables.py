"""Train a learner on one table, with no sampler."""

import numpy as np

from abcg.likelihood.protocol import Simulations, parent_values


def train(learner, simulator, name, simulate, each, seed=0):
    """One round from the prior. ``simulate(part, node, rng, rows, values)`` sees one group."""
    rng, node, made = np.random.default_rng(seed), simulator.nodes[name], []
    for group in range(simulator.count(node.plate)):
        part = simulator.restrict(node.plate, np.array([group])) if node.plate else simulator
        values = part.prior(rng, each)
        results = simulate(part, part.nodes[name], rng, each, values)
        parents = parent_values(part, part.nodes[name], values)[:, 0]
        made.append(Simulations(group, parents, results, np.ones(each, bool)))
    learner.add(made)
    learner.fit(rng)
    return learner.final(rng)


def data(part, node, rng, rows, values):
    return part.draw_batch(node, part.batches[node.name][0], rng, rows, values)[:, 0]
