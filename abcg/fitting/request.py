"""What a likelihood is wanted for, and the one that a node gets. ``choice.py`` has the rule."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from abcg.fitting.reuse import Restored
from abcg.fitting.speed import Speed
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary
from abcg.likelihood.emulated.learner import EmulationLearner
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.likelihood.kalman.linearised import LinearisedLikelihood
from abcg.likelihood.kinds import Kind
from abcg.likelihood.learned.learner import DensityLearner
from abcg.likelihood.learner import Learner
from abcg.likelihood.protocol import BoundLikelihood, Confirmable
from abcg.likelihood.trained import Trained


@dataclass(frozen=True)
class Request:
    """What a likelihood is wanted for."""

    kind: Kind | None = None  # insisted on
    earlier: Mapping[str, Trained] = field(default_factory=dict)  # an earlier run's, by node
    inherited: Collection[str] = ()  # nodes whose simulated data a checkpoint already holds
    confirming: int | None = None  # simulations that confirm a density, if not the usual number
    # For a node: the simulations that an exact fit would take, and the speed of its simulator.
    exact_calls: Callable[[Node], int] = lambda node: 0
    speed: Callable[..., Speed] = lambda node, probes=1: "quick"
    against_particles: Callable[[Node], str] = lambda node: ""  # why it gets no particle filter
    states_may_be_exact: bool = True  # unless that has failed at the posterior
    may_linearise: bool = True  # unless a linearised Kalman filter has proved poor


@dataclass(frozen=True, eq=False)
class Choice:
    """The likelihood of one node. It is ``bound`` to the data, or else is still to be learned."""

    node: Node
    kind: Kind
    reason: str = ""  # why it is not exact
    density: Confirmable | None = None  # the exact likelihood, or the source of an emulator's noise
    record: NoiseRecord | None = None  # what an emulator learns
    summaries: Sequence[Summary] = ()  # what is learned in place of the data
    earlier: Restored | None = None  # an earlier run's likelihood, to use or to go on from
    bound: BoundLikelihood | None = None  # `density` or `earlier`, at the model's data
    cost: float = 0.0  # of one evaluation of that, in values of a normal density
    confirming: int = 0  # simulations that confirm the density at the posterior
    calls: int = 0  # simulations that the chains need of a budget
    slow: bool = False  # the checks should spare its simulator

    @property
    def is_reused(self) -> bool:
        """Whether an earlier run's likelihood serves as it is."""
        return self.earlier is not None and self.bound is not None

    @property
    def is_noisy(self) -> bool:
        """Whether it is only estimated, by particles, so that no Markov chain can run on it."""
        return isinstance(self.bound, BoundFilter)

    @property
    def is_linearised(self) -> bool:
        """Whether it is that of a linearised Kalman filter, whose error must be measured."""
        return isinstance(self.density, LinearisedLikelihood)

    def learner(self, simulator: Simulator, measured: bool = True) -> Learner:
        """A new learner for this choice. It raises ``Unsuitable`` for data that it cannot serve."""
        if self.record:
            return EmulationLearner(simulator, self.node, self.record)
        return DensityLearner(simulator, self.node, self.summaries, measured)
