"""Start from a likelihood that an earlier run learned.

It is used as it is where it covers the new posterior. Otherwise the rounds go on from there. The
old likelihood then stands in for the simulator wherever it was learned, which is called rehearsal
(Robins, 1995), so that only the rest is simulated.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import NODE
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood import recorded_calls
from abcg.likelihood.emulated.likelihood import EmulatedLikelihood
from abcg.likelihood.error import SDS
from abcg.likelihood.exact import GROUPS_TO_FIND, TracedLikelihood
from abcg.likelihood.exact.record import NoiseRecord
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.protocol import ErrorShare, Fitted, Posterior
from abcg.likelihood.trained import Trained
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint import functions, samples
from abcg.simulation.fingerprint.results import EarlierCall, alike, verdict

SHARE_TO_VERIFY = 0.25  # of what a budget has left, the most that goes on the stored samples


class Restored(NamedTuple):
    """A stored likelihood, made ready for one model.

    An emulated one has the ``traced`` simulator, and the ``record`` that gives it its noise.
    """

    trained: Trained
    simulator: Simulator
    traced: TracedLikelihood | None = None
    record: NoiseRecord | None = None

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
    for_its_run: bool = False,
) -> Restored:
    """A stored likelihood for this node. It is refused unless the simulator is the one learned.

    ``for_its_run`` says that the model has been held against the run's own fingerprint. What that
    covers is not tried again, and a simulator that cannot repeat itself is taken on trust.
    """
    inputs = [each.inputs for each in trained.fingerprint if each.role == NODE]
    same_inputs = all(tuple(names) == node.inputs for names in inputs)
    if not (same_inputs and all(call.fits(node) for call in trained.recorded_calls)):
        raise _changed(node)
    ready = Restored(trained, simulator)
    if isinstance(trained.likelihood, EmulatedLikelihood):
        ready = _with_its_noise(rng, ready, node, draws)
    calls = _earlier_calls(ready, node, for_its_run)
    if for_its_run:
        is_changed = verdict(samples.while_patient(calls), others=()) == "changed"
    else:
        results = ((call.result, call.again()) for call in calls)
        is_changed = any(now is not None and not alike(before, now) for before, now in results)
    if is_changed:
        raise _changed(node)
    return ready


def _changed(node: Node) -> AbcgError:
    return AbcgError(
        f"the simulator of '{node.name}' is not the one whose likelihood the run holds: it takes "
        "other arguments, has another summary, or gives other data from the same seed. Give the "
        "model that the run was fitted with, or fit this one afresh"
    )


def _with_its_noise(
    rng: np.random.Generator, bare: Restored, node: Node, draws: Values
) -> Restored:
    """An emulated likelihood, with the noise that is read from the simulator."""
    trained, simulator = bare.trained, bare.simulator
    assert isinstance(trained.likelihood, EmulatedLikelihood)
    try:
        with np.errstate(all="ignore"):
            traced = TracedLikelihood.found(rng, simulator, node, draws, GROUPS_TO_FIND // 2)
        record = traced.record(rng, simulator, draws)
    except Untraceable:
        raise _changed(node) from None
    if record is None or record.form != trained.likelihood.form:
        raise _changed(node)
    noise = record.bare

    def with_noise(fitted: Fitted) -> Fitted:
        assert isinstance(fitted, EmulatedLikelihood)
        return replace(fitted, noise=noise)

    replicates = [with_noise(fitted) for fitted in trained.replicates]
    trained = replace(trained, likelihood=with_noise(trained.likelihood), replicates=replicates)
    return Restored(trained, simulator, traced, record)


def _earlier_calls(ready: Restored, node: Node, for_its_run: bool) -> list[EarlierCall]:
    """The calls that the likelihood holds, as far as a budget can pay to make them again."""
    trained, simulator = ready.trained, ready.simulator
    learned_from = ready.record.node_of(node) if ready.record else node
    wanted = [] if for_its_run else [functions.of_node(node), *functions.fused(node)]
    wanted.append(
        functions.of_node(learned_from) if ready.record else functions.summary(simulator, node)
    )
    held = [(function, samples.samples_of(trained.fingerprint, function)) for function in wanted]
    costly = sum(bool(found and function.callee.of_data) for function, found in held)
    left = executor_of(simulator).ledger.left
    affordable = SHARE_TO_VERIFY * left / max(costly, 1) / len(simulator.of_kind("observed"))
    calls = []
    for function, found in held:
        if found is None:
            continue
        if not set(function.inputs) <= set(found.inputs):
            raise _changed(node)
        if function.callee.of_data:
            count = max(1, samples.within(found.calls, affordable))
            found = found._replace(calls=found.calls[:count])
        calls += samples.earlier_calls(simulator.executor, found, function)
    summaries = [] if ready.record else summaries_of_the_data(simulator, node, overall=False)
    return calls + recorded_calls.earlier_calls(
        simulator, learned_from, summaries, trained.recorded_calls
    )


class Teacher:
    """A learned likelihood, in the place of one node's simulator."""

    def __init__(self, trained: Trained, simulator: Simulator) -> None:
        assert isinstance(trained.likelihood, LearnedLikelihood) and trained.ellipsoid
        self.trained = trained
        self.likelihood = trained.likelihood
        self.ellipsoid = trained.ellipsoid
        self.table = trained.table(simulator)
        self.known = trained.covariates.holds(self.table, self.likelihood.rows)

    def knows(self, group: int, parents: Array) -> Array:
        return self.known[group] & self.ellipsoid.holds(parents)

    def draw(
        self, rng: np.random.Generator, groups: list[int], parents: list[Array]
    ) -> list[Array]:
        """For each group, at the rows of its parents."""
        counts = [len(rows) for rows in parents]
        every = np.repeat(groups, counts), np.concatenate(parents)
        drawn = self.likelihood.draw_groups(rng, self.table, *every)
        lengths = None if self.table.summarised else self.table.node.lengths
        parts = zip(groups, np.split(drawn, np.cumsum(counts)[:-1]), strict=True)
        return [data if lengths is None else data[..., : lengths[group]] for group, data in parts]
