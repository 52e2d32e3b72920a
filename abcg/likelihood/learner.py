"""What a kind of likelihood must offer if it is fitted to simulations; see ``protocol.py``."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from abcg.graph.node import Node
from abcg.graph.values import Array
from abcg.likelihood.protocol import Likelihood, Measurable, Simulations
from abcg.likelihood.trained import Trained


class Learner(Measurable, Protocol):
    """Learns the likelihood of one observed node, from rounds of simulations of its table.

    Each round calls ``add`` and then ``fit``, and the posterior under that fit places the next
    round. After the last come ``final``, then ``error`` if it is wanted, and ``trained``. If the
    error is large, more rounds and those last calls may follow.
    """

    @property
    def sizes(self) -> Array:
        """The number of values of data in each group, by which simulations are shared out."""

    @property
    def node(self) -> Node:
        """The node to simulate: the observed one, perhaps with another function."""

    @property
    def provisional(self) -> bool:
        """Whether the last fit was too rough to show the posterior, so that rounds stay small."""

    @property
    def enough(self) -> bool:
        """Whether more simulations would add nothing, if the posterior stays where it is."""

    @property
    def obstacle(self) -> str:
        """A reason why no number of simulations can make this kind fit, or an empty text."""

    def add(self, simulations: Sequence[Simulations]) -> None:
        """Take the simulations of one round."""

    def fit(self, rng: np.random.Generator) -> Likelihood:
        """Fit quickly to the simulations so far, well enough to place the next round."""

    def final(self, rng: np.random.Generator) -> Likelihood:
        """Repeat the last quick fit at length, for the chains to run on."""

    def trained(self) -> Trained:
        """Return the final fit as a run stores it, with what ``error`` has measured."""
