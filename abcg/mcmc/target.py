"""The joint density of the parameters under the learned likelihood, a term for each group.

A state is one dict, whose rows are chains. Beside each node's value it holds what is costly to
work out again, under the node's name and a word: ``"mu z"`` for the coordinates of ``mu``, and
``"mu term"`` for its log density. All are shaped (rows, the node's groups, ...).
"""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph import structure
from abcg.graph.node import Array, Values, flat
from abcg.graph.simulator import Simulator
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing.priors import Centred, Prior


class Level(NamedTuple):
    """The parameters of one plate, which move together."""

    plate: str | None
    names: tuple[str, ...]

    def z(self, state: Values) -> Array:
        """Their coordinates side by side: (rows, groups, width)."""
        return np.concatenate([state[f"{name} z"] for name in self.names], axis=-1)

    def split(self, z: Array, like: Values) -> Values:
        ends = np.cumsum([0, *(like[f"{name} z"].shape[-1] for name in self.names)])
        return {name: z[..., ends[i] : ends[i + 1]] for i, name in enumerate(self.names)}


class Target:
    """Only the ``free`` parameters move. The others are held, and are left to other steps."""

    def __init__(
        self,
        simulator: Simulator,
        laws: Mapping[str, Prior],
        likelihoods: Mapping[str, BoundLikelihood],
        free: Collection[str],
    ) -> None:
        self.simulator, self.laws, self.likelihoods = simulator, laws, likelihoods
        nodes = simulator.nodes
        self.free, self.held = [n for n in laws if n in free], [n for n in laws if n not in free]
        self.sources = {
            n: structure.sources(nodes, nodes[n].parents) for n in (*laws, *likelihoods)
        }
        self.terms = [n for n, above in self.sources.items() if n in free or above & set(free)]
        for name in set(self.terms) & set(laws):
            if not laws[name].centred and {name, *self.sources[name]} & set(self.held):
                raise Unsuitable(
                    f"'{name}' has no known density, so it must share its parents' step",
                    "the surrogate for both",
                )
        self.cells = sum(own.sizes.sum() for own in likelihoods.values())
        plates = dict.fromkeys(nodes[name].plate for name in self.free)
        self.levels = [
            Level(plate, tuple(name for name in self.free if nodes[name].plate == plate))
            for plate in sorted(plates, key=lambda plate: len(self._lineage(plate)))
        ]

    def above(self, level: Level) -> list[Level]:
        return [up for up in self.levels if up.plate in self._lineage(level.plate)[1:]]

    def below(self, level: Level) -> list[Level]:
        return [down for down in self.levels if level.plate in self._lineage(down.plate)[1:]]

    def within(self, level: Level) -> list[str]:
        """The terms that lie in the level's groups."""
        nodes = self.simulator.nodes
        return [name for name in self.terms if level.plate in self._lineage(nodes[name].plate)]

    def reaches_data(self, name: str) -> bool:
        """Whether moving its coordinates alone changes what a simulator is given."""
        children = [child for child, above in self.sources.items() if name in above]
        moved = [c for c in children if c in self.laws and not self.laws[c].centred]
        return any(c in self.likelihoods for c in children) or any(map(self.reaches_data, moved))

    def from_prior(self, rng: np.random.Generator, rows: int) -> Values:
        state = dict(self.simulator.known)
        for name, law in self.laws.items():
            state[f"{name} z"] = law.draw(rng, rows, state)
            state[name] = law.value(state[f"{name} z"], state)
        return state

    def placed(self, state: Values, coordinates: Values) -> Values:
        """The state with these parameters moved, and without the terms that this outdates."""
        changed: set[str] = set()
        state = dict(state)
        for name in self.terms:
            law, shaken = self.laws.get(name), not changed.isdisjoint(self.sources[name])
            if name in coordinates:
                state[f"{name} z"] = coordinates[name]
            if law and (name in coordinates or (shaken and not law.centred)):
                state[name] = law.value(state[f"{name} z"], state)
                changed.add(name)
            if name in coordinates or (shaken and (not law or law.centred)):
                state.pop(f"{name} term", None)
        return state

    def total(self, state: Values, names: Iterable[str], plate: str | None) -> Array:
        """The sum of some terms in each group of ``plate``. Those that it lacks join the state."""
        total: Array = np.zeros((1, 1))
        for name in names:
            if (term := state.get(f"{name} term")) is None:
                term = self._term(name, state)
                term = state[f"{name} term"] = np.where(term < np.inf, term, -np.inf)
            total = total + self.gathered(term, self.simulator.nodes[name].plate, plate)
        return total

    def gathered(self, array: Array, plate: str | None, outer: str | None) -> Array:
        """Sum (rows, groups of ``plate``) within each group of ``outer``."""
        if plate == outer:
            return array
        if outer is None:
            return array.sum(axis=1, keepdims=True)
        owner, count = self.simulator.enclosing(plate, outer), self.simulator.count(outer)
        return np.stack([np.bincount(owner, row, count) for row in array])

    def chosen(self, accepted: Array, plate: str | None, new: Values, old: Values) -> Values:
        """The new state in the rows and groups that are ``accepted``, and the old elsewhere."""
        if not accepted.any():
            return old
        state, simulator = dict(old), self.simulator
        for key, value in new.items():
            if value is not old[key]:
                own = simulator.nodes[key.partition(" ")[0]].plate
                mask = (
                    accepted
                    if plate in (own, None)
                    else accepted[:, simulator.enclosing(own, plate)]
                )
                state[key] = np.where(
                    mask.reshape(mask.shape + (1,) * (value.ndim - 2)), value, old[key]
                )
        return state

    def bare(self, state: Values) -> Values:
        """Only the values and the coordinates."""
        return {key: v for key, v in state.items() if key.partition(" ")[2] in ("", "z")}

    def rows(self, state: Values, rows: Array | slice) -> Values:
        known = self.simulator.known
        return {key: value if key in known else value[rows] for key, value in state.items()}

    def _term(self, name: str, state: Values) -> Array:
        if likelihood := self.likelihoods.get(name):
            return likelihood(state)
        law = self.laws[name]
        if name in self.held:
            assert isinstance(law, Centred)
            return law.density(flat(state[name]), state)
        return law.log_density(state[f"{name} z"], state)

    def _lineage(self, plate: str | None) -> list[str | None]:
        return structure.lineage(self.simulator.plates, plate)
