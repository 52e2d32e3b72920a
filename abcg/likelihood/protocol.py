"""What every kind of likelihood offers, and what learns one from simulations.

A likelihood belongs to one observed node. It is a value: it holds no observed data and no chain,
and it pickles. Bound to a model's table, it gives the log density of that table's rows.

``values`` always maps the names of nodes to arrays (draws, groups, *shape), and holds
``simulator.known`` beside the parameters. Where groups cross, a bound likelihood's groups are those
of ``simulator.by_row``, with one row each.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.likelihood.kinds import Kind


class BoundLikelihood(Protocol):
    """A likelihood at the data of one table. Impossible data give −inf or NaN."""

    @property
    def sizes(self) -> Array:
        """(groups,): how many values of data each group has."""

    @property
    def cost(self) -> float:
        """About the time of one draw, in values of a normal density. It comes from no clock."""

    def __call__(self, values: Values) -> Array:
        """The log likelihood of each group: (draws, groups)."""

    def by_row(self, values: Values) -> Array:
        """Each row's share, given the rows before it: (draws, groups, rows). Zero if absent."""


class Likelihood(Protocol):
    @property
    def kind(self) -> Kind: ...

    def bind(self, simulator: Simulator) -> BoundLikelihood:
        """At this model's table, which may have any groups, of any lengths."""

    def __str__(self) -> str:
        """A phrase for the plan of a run."""


class Simulations(NamedTuple):
    """One group, simulated at several values of its parents."""

    group: int
    parents: Array  # (n, components), as `parent_values` gives them
    results: Array  # (n, ...), with NaN where a simulation failed
    near: Array  # (n,): whether it was made at a posterior draw, or close to one

    def where(self, kept: Array) -> "Simulations":
        return Simulations(self.group, self.parents[kept], self.results[kept], self.near[kept])


class Posterior(NamedTuple):
    """Draws at which a likelihood's error is measured. A column is one number of a parameter."""

    values: Values
    standardised: Array  # (draws, columns)
    names: Array  # (columns,): the parameter of each
    groups: Array  # (columns,): how many groups that parameter has
    tested: Array  # the few columns that a costly test covers


class ErrorShare(NamedTuple):
    """What one node's likelihood adds to the error of the posterior means, in posterior sds."""

    variance: Array  # (columns,): what more simulations would cure
    # (5, tested): the score, its variance less the curvature, the noise of both, and its variance.
    score_test: Array
    outside: bool  # the posterior lies where nothing was simulated
    failure: str = ""  # a sentence, if the kind of likelihood does not suit the simulator


class Measurable(Protocol):
    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        """That of the latest fit."""


class Learner(Measurable, Protocol):
    """Learns the likelihood of one observed node, from rounds of simulations of its table."""

    @property
    def sizes(self) -> Array:
        """(groups,): how many values of data each group has."""

    @property
    def node(self) -> Node:
        """What is to be simulated for it: the observed node, perhaps with another function."""

    @property
    def provisional(self) -> bool:
        """Whether the last fit was too rough to show where the posterior is: keep rounds small."""

    @property
    def enough(self) -> bool:
        """Whether more simulations would add nothing, if the posterior stays where it is."""

    @property
    def obstacle(self) -> str:
        """What the last fit showed that no number of simulations can mend, if anything."""

    def add(self, simulations: Sequence[Simulations]) -> None:
        """Take the simulations of one round."""

    def fit(self, rng: np.random.Generator) -> Likelihood:
        """A quick fit, good enough to place the next round."""

    def final(self, rng: np.random.Generator) -> Likelihood:
        """The last quick fit, made at length. More rounds may still follow."""

    def trained(self) -> Any:
        """The final fit as a `trained.Trained`, with what `error` has measured if it was called."""


def parent_names(simulator: Simulator, node: Node) -> list[str]:
    """The parents that are not known."""
    return [name for name in node.parents if simulator.nodes[name].kind != "covariate"]


def parent_values(simulator: Simulator, node: Node, values: Values) -> Array:
    """Those parents side by side, as each group sees them: (draws, groups, components)."""
    simulator = simulator.by_row
    node = simulator.nodes[node.name] if node.crossed else node
    parts = [
        flat(simulator.as_seen_by(node, name, values)) for name in parent_names(simulator, node)
    ]
    result = np.empty((max(map(len, parts)), parts[0].shape[1], sum(p.shape[2] for p in parts)))
    start = 0
    for part in parts:
        result[..., start : (start := start + part.shape[2])] = part
    return result
