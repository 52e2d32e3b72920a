"""Start from a likelihood that an earlier run learned.

The likelihood is first held against the model's simulator, by making again the calls that it has
stored. It is used as it is where it covers the new posterior. Otherwise the rounds go on from
there, with it as a stand-in for the simulator (``stand_in.py``).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph.executor import NODE
from abcg.graph.match import summaries_of_the_data
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood import recorded_calls
from abcg.likelihood.emulated.likelihood import EmulatedLikelihood
from abcg.likelihood.error import SDS
from abcg.likelihood.exact import GROUPS_TO_FIND, TracedLikelihood
from abcg.likelihood.exact.record import NoiseRecord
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
        """The error that was measured when it was learned, as it bears on this posterior."""
        share = self.trained.error(self.simulator, posterior)
        return share._replace(variance=share.variance + (self.trained.misfit / SDS) ** 2)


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
    inputs = [part.inputs for part in trained.fingerprint if part.role == NODE]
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
    trained = bare.trained
    simulator = bare.simulator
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
    trained = ready.trained
    simulator = ready.simulator
    learned_from = ready.record.node_of(node) if ready.record else node
    wanted = [] if for_its_run else [functions.of_node(node), *functions.fused(node)]
    if ready.record:
        wanted.append(functions.of_node(learned_from))
    else:
        wanted.append(functions.summary(simulator, node))
    held = [(function, samples.samples_of(trained.fingerprint, function)) for function in wanted]
    # The budget is divided evenly among the functions that simulate data, and among the nodes.
    costly = sum(bool(stored and function.callee.of_data) for function, stored in held)
    left = executor_of(simulator).ledger.left
    affordable = SHARE_TO_VERIFY * left / max(costly, 1) / len(simulator.of_kind("observed"))
    calls = []
    for function, stored in held:
        if stored is None:
            continue
        if not set(function.inputs) <= set(stored.inputs):
            raise _changed(node)
        if function.callee.of_data:
            count = max(1, samples.within(stored.calls, affordable))
            stored = stored._replace(calls=stored.calls[:count])
        calls += samples.earlier_calls(simulator.executor, stored, function)
    summaries = [] if ready.record else summaries_of_the_data(simulator, node, overall=False)
    return calls + recorded_calls.earlier_calls(
        simulator, learned_from, summaries, trained.recorded_calls
    )
