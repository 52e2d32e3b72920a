"""See that a simulator is the one that filled the checkpoint, and that a worker has the same.

The executor asks in two places: ``before_reuse``, ahead of each look in the store, and ``make``,
for each single call that the store lacks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcg.errors import AbcgError
from abcg.graph.executor import Callee
from abcg.graph.failures import TIMED_OUT
from abcg.simulation import comparison
from abcg.simulation.calls import Answer, Call
from abcg.simulation.checkpoint import Entry, made_with
from abcg.simulation.packing import pack

if TYPE_CHECKING:
    from abcg.simulation.executor import Executor

TRIES = 3  # a stored call that now fails so often is not just unlucky
OTHER_STATE = (
    "{} gives other results in a worker than in this process. A worker imports your modules "
    "afresh, so it lacks whatever the script has set in them, as by engine.RATE = 5; or it has "
    "another version of them. Set that inside the function, or fit with no timeout and no client"
)


class Verifier:
    """Makes a few calls again, for one executor. They are not charged."""

    def __init__(self, executor: "Executor") -> None:
        self.executor = executor
        self.is_watching = False  # whether the next calls are to be compared with a worker's
        self._verified: set[tuple[str, str]] = set()
        self._cross_checked: set[tuple[str, str]] = set()

    def before_reuse(self, callee: Callee) -> None:
        """Stop unless the function still gives the results that the checkpoint holds."""
        checkpoint = self.executor.checkpoint
        if checkpoint is not None and callee.identity not in self._verified:
            self._verified.add(callee.identity)
            self._verify(callee, checkpoint.folder)

    @contextmanager
    def twice(self) -> Iterator[None]:
        """For calls of the trial that are about to be repeated.

        The repeat can be made in this process, which shows at no cost whether a worker has the
        user's state.
        """
        self.is_watching = self.executor.pool.may_send
        yield
        self.is_watching = False

    def make(self, call: Call) -> Answer:
        """Have the pool make a call. While it is watching, the repeat is made at once."""
        executor = self.executor
        if not self.is_watching or call.callee.identity in self._cross_checked:
            return executor.pool.run(call)
        answer, *others = self._cross_check(call)
        if others:
            key = executor.store.key_of_repeat(call, 2)
            executor.store.ready[key] = executor.keep(key, call, others[0])
        return answer

    def _cross_check(self, call: Call) -> list[Answer]:
        answers = self._there_and_here(call)
        if comparison.is_telling(answers[0].get("result")):
            self._cross_checked.add(call.callee.identity)
        return answers

    def _there_and_here(self, call: Call) -> list[Answer]:
        """Make a call in a worker, if the fit uses any, and then here if it has proved safe.

        Stops if the two differ for good. Returns the answer of every call that was made.
        """
        pool, callee, here = self.executor.pool, call.callee, list[Answer]()

        def run_here() -> Any:
            here.append(pool.run_here(call))
            return here[-1].get("result")

        def is_sent() -> bool:
            pool.isolate_if_native(callee)
            return pool.isolates(callee) or pool.client is not None

        if not is_sent() and (run_here() is None or not is_sent()):  # it may load a library now
            return here
        there = pool.run_there(call)
        optional = pool.wary and pool.client is None
        if not comparison.has_finite(there.get("result")) and not (optional and "fatal" in there):
            return [*here, there]
        result = here[0]["result"] if here else run_here()
        agree = comparison.alike(result, there.get("result"))
        if agree or ("result" in there and not comparison.repeats(result, run_here)):
            return [there, *here]
        if not optional:
            raise AbcgError(OTHER_STATE.format(f"{callee.role} '{callee.name}'"))
        pool.keep_here(callee)
        return [*here, there] if "result" in there else here

    @cached_property
    def _some_stored(self) -> list[Entry]:
        journal = self.executor.journal
        return list(journal.some_calls()) if journal else []

    def _verify(self, callee: Callee, folder: Path) -> None:
        stored = [c for c in self._some_stored if tuple(c["request"][:2]) == callee.identity]
        who = f"{callee.role} '{callee.name}'"

        def run(entry: comparison.Stored) -> Answer:
            call = Call(callee, pack(entry["request"]))
            if callee.identity in self._cross_checked:
                return self.executor.pool.run(call)
            return self._cross_check(call)[0]

        def again(entry: comparison.Stored) -> Any:
            for answer in map(run, [entry] * TRIES):
                if "result" in answer or answer.get("error", {}).get("lost") == TIMED_OUT:
                    return answer.get("result")
            cause = answer.get("fatal") or answer["error"]["message"]
            raise made_with(folder, f"a simulator that worked where it now fails ({cause})")

        verdict = comparison.verdict([call for call in stored if "result" in call], again)
        if verdict == "changed":
            raise made_with(folder, f"another version of the model ({who} gives other results now)")
        raised = [call for call in stored if "error" in call and not call["error"]["lost"]]
        if verdict == "unrepeatable":
            self.executor.warnings.append(
                f"{who} cannot repeat itself, so the checkpoint's simulations could not be held "
                "against it, and were used on trust. If it has changed, give a new folder"
            )
        elif raised and "result" in run(raised[0]):
            self.executor.warnings.append(
                f"{who} now works where the checkpoint has it fail, and the stored failures were "
                "used. If it has been mended, give a new folder"
            )
