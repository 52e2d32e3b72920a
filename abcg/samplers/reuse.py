"""Start from a likelihood that an earlier run learned.

It is used as it is where it covers the new posterior. Otherwise the rounds go on from there. The
old likelihood then stands in for the simulator wherever it was learned, which is called rehearsal
(Robins, 1995), so that only the rest is simulated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.blocks.match import summaries_of_the_data
from abcg.errors import AbcgError, Untraceable
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing
from abcg.likelihood.emulated import EmulatedLikelihood
from abcg.likelihood.error import SDS
from abcg.likelihood.exact import QUICK, Exact
from abcg.likelihood.exact.record import Record
from abcg.likelihood.learned import LearnedLikelihood
from abcg.likelihood.protocol import ErrorShare, Posterior
from abcg.likelihood.trained import Fitted, Trained
from abcg.simulation import probes


class Restored(NamedTuple):
    """For one model. An emulated likelihood has the ``traced`` simulator and its ``record``."""

    trained: Trained
    simulator: Simulator
    spent: int  # on the probes
    traced: Exact | None = None
    record: Record | None = None

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        trained = self.trained
        variance = trained.chance(self.simulator, posterior) + (trained.misfit / SDS) ** 2
        return ErrorShare(variance, np.zeros((5, len(posterior.tested))), outside=False)


def restored(
    rng: np.random.Generator,
    trained: Trained,
    simulator: Simulator,
    node: Node,
    draws: Values,
    *,
    repeat: bool = True,
) -> Restored:
    """Refuses unless the node's simulator is still the one that was learned.

    With no ``repeat``, it need only take the same arguments.
    """
    changed = AbcgError(
        f"the simulator of '{node.name}' is not the one whose likelihood the run holds: it takes "
        "other arguments, has another summary, or gives other data from the same seed. Give the "
        "model that the run was fitted with, or fit this one afresh"
    )
    if not all(probes.same_inputs(node, own) for own in trained.probes):
        raise changed
    traced = record = None
    if isinstance(trained.likelihood, EmulatedLikelihood):
        try:
            with np.errstate(all="ignore"):
                traced = Exact.found(rng, simulator, node, draws, QUICK // 2)
            record = traced.record(rng, simulator, draws)
        except Untraceable:
            raise changed from None
        if record is None or record.form != trained.likelihood.form:
            raise changed
        node, noise = record.node_of(node), record.bare

        def with_noise(own: Fitted) -> Fitted:
            return replace(own, noise=noise)  # type: ignore[arg-type]

        replicates = [with_noise(own) for own in trained.replicates]
        trained = replace(trained, likelihood=with_noise(trained.likelihood), replicates=replicates)
    summaries = [] if record else summaries_of_the_data(simulator, node, overall=False)
    same, spent = probes.repeated(simulator, node, summaries, trained.probes if repeat else ())
    if not same:
        raise changed
    return Restored(trained, simulator, spent, traced, record)


class Teacher:
    """A learned likelihood, in the place of one node's simulator."""

    def __init__(self, trained: Trained, simulator: Simulator) -> None:
        assert isinstance(trained.likelihood, LearnedLikelihood) and trained.ellipsoid
        self.trained, self.likelihood, self.ellipsoid = (
            trained,
            trained.likelihood,
            trained.ellipsoid,
        )
        self.table = trained.table(simulator)
        self.known = trained.covariates.holds(self.table, self.likelihood.rows)

    def knows(self, group: int, parents: Array) -> Array:
        return self.known[group] & self.ellipsoid.holds(parents)

    def draw(
        self, rng: np.random.Generator, groups: list[int], parents: list[Array]
    ) -> list[Array]:
        """For each group, at the rows of its parents."""
        counts = [len(own) for own in parents]
        every = np.repeat(groups, counts), np.concatenate(parents)
        drawn = drawing.of_groups(rng, self.likelihood, self.table, *every)
        lengths = None if self.table.summarised else self.table.node.lengths
        parts = zip(groups, np.split(drawn, np.cumsum(counts)[:-1]), strict=True)
        return [own if lengths is None else own[..., : lengths[group]] for group, own in parts]
