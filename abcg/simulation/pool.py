"""Where a call is made: in this process, in a supervised process, or on Dask.

A supervised process turns a hang or a crash into the loss of one call. Calls go there if the fit
has a time-out, even an infinite one. If it has a budget or a checkpoint to lose, so do those of
the user's native code. Batches of calls go to Dask, if the fit has a client.
"""

import math
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from abcg.errors import AbcgError
from abcg.graph.executor import FUSED, NODE, Callee
from abcg.simulation import processes
from abcg.simulation.batches import Batches
from abcg.simulation.calls import Answer, Call, perform
from abcg.simulation.inspection import uses_native_code
from abcg.simulation.packing import unpack
from abcg.simulation.processes import CAN_ISOLATE, Parcel, Reply, Routine
from abcg.simulation.sending import pickled


class Pool:
    """Places the calls of one fit, and owns its supervised processes."""

    def __init__(
        self, timeout: float | None, client: Any = None, isolates_native_code: bool = False
    ) -> None:
        self.timeout = timeout
        self.client = client
        # With a time-out, all of the user's code is isolated anyway.
        self.isolates_native_code = isolates_native_code and timeout is None and CAN_ISOLATE
        self.isolates_on_dask = True  # whether workers, too, make calls in supervised processes
        self.fit = uuid.uuid4().hex  # names its processes, here and on the workers
        self._native: dict[tuple[str, str], bool] = {}  # by simulator: whether it is isolated
        self._parcels: dict[tuple[str, str], Parcel] = {}  # by function
        self._sendable: dict[tuple[str, str], bool] = {}  # by function: whether it can be pickled
        self._batches = Batches(self.fit, timeout)
        self._isolates_every_call = False  # as it does once batches have gone to Dask

    def __getstate__(self) -> dict[str, Any]:
        """On a worker it places calls by the same rules, but has no client."""
        return vars(self) | {"client": None, "_parcels": {}}

    def isolates(self, callee: Callee) -> bool:
        """Whether this function's calls are made in a supervised process."""
        # Every traced evaluation asks, and most fits have no native code, so that is seen first.
        is_native = self._native and self._native.get(_simulator(callee))
        if (self.timeout is None and not is_native) or callee.is_quick_and_safe:
            return False
        # With no limit to enforce, one that cannot be sent may stay here.
        return (self.timeout or math.inf) < math.inf or self._can_send(callee)

    def isolate_if_native(self, callee: Callee) -> None:
        """Isolate a simulator from now on, if it has native code and this pool isolates such.

        A function may load its library in its first call, so ask again after that.
        """
        if self.isolates_native_code and uses_native_code(callee.function):
            self._native.setdefault(_simulator(callee), True)

    def keep_here(self, callee: Callee) -> None:
        """Stop isolating native code that turns out to work only in this process."""
        self._native[_simulator(callee)] = False

    def run(self, call: Call) -> Answer:
        """Make one call, in a supervised process or here."""
        # A call that crashed on Dask is halved here, and must not take the fit with it.
        if self.isolates(call.callee) or self._isolates_every_call:
            parcel = self._parcel(call.callee)
            (answer,) = processes.answers(self.fit, parcel, [call.request], self.timeout)
            return unpack(answer)
        return self.run_here(call)

    def run_here(self, call: Call) -> Answer:
        """Make one call in this process, whatever the rules say."""
        return unpack(perform(call.callee.function, call.request))

    def run_there(self, calls: Sequence[Call]) -> Iterator[tuple[int, Answer]]:
        """Do as ``run_all``, but with no effect on where single calls are made afterwards."""
        return enumerate(map(self.run, calls)) if self.client is None else self._on_dask(calls)

    def run_all(self, calls: Sequence[Call]) -> Iterator[tuple[int, Answer]]:
        """Make some calls, on Dask if possible. Yield each one's index and answer when it ends."""
        if self.client is not None:
            self._isolates_every_call = self.isolates_on_dask and CAN_ISOLATE
        return self.run_there(calls)

    def supervise(self, callee: Callee, routine: Routine, body: bytes) -> Reply:
        """Have the supervised process do a routine with this function."""
        return processes.ask(self.fit, self._parcel(callee), routine, body, self.timeout)

    def workers(self) -> int:
        """How many calls can be made at once."""
        return 1 if self.client is None else max(1, sum(self.client.nthreads().values()))

    def close(self) -> None:
        """End the supervised processes, with any call that is under way, and let go of Dask."""
        processes.end(self.fit)
        client = self.client
        self.client = None
        if client is not None and self._parcels:
            with suppress(Exception):  # the cluster may be gone, and its processes with it
                client.run(processes.end, self.fit, on_error="ignore", callback_timeout=30)

    def _on_dask(self, calls: Sequence[Call]) -> Iterator[tuple[int, Answer]]:
        requests = [(self._parcel(call.callee), call.request) for call in calls]
        return self._batches.run(self.client, requests, self.isolates_on_dask)

    def _can_send(self, callee: Callee) -> bool:
        """Whether a function could be given to a supervised process."""
        if callee.identity not in self._sendable:
            self._sendable[callee.identity] = False
            with suppress(AbcgError):
                self._sendable[callee.identity] = CAN_ISOLATE and bool(self._parcel(callee))
        return self._sendable[callee.identity]

    def _parcel(self, callee: Callee) -> Parcel:
        if callee.identity not in self._parcels:
            self._parcels[callee.identity] = Parcel.of(pickled(callee.function, callee.name))
        return self._parcels[callee.identity]


def _simulator(callee: Callee) -> tuple[str, str]:
    """The identity of the simulator that decides a function's place.

    A recorder and a log density go wherever the node's own function goes.
    """
    return FUSED if callee.role == FUSED else NODE, callee.name
