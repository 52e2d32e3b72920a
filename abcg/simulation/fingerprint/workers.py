"""See that a worker has the same model as this process.

A worker imports the user's modules afresh, so it lacks whatever a script has set in them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from abcg.errors import AbcgError
from abcg.simulation.calls import Answer, Call
from abcg.simulation.fingerprint.results import alike, has_finite, repeats
from abcg.simulation.pool import Pool


def differs_on_a_worker(function: str) -> AbcgError:
    """The error for a function, described in words, whose results depend on its process."""
    return AbcgError(
        f"{function} gives other results in a worker than in this process. A worker imports your "
        "modules afresh, so it lacks whatever the script has set in them, as by engine.RATE = 5; "
        "or it has another version of them. Set that inside the function, or fit with no timeout "
        "and no client"
    )


def there_and_here(pool: Pool, batch: Sequence[Call]) -> Iterator[list[Answer]]:
    """Make each call on a worker, if the fit uses any, and in this process, if that is safe.

    Yields the answers to each call, with the worker's first. It stops the fit if the two differ,
    though the function repeats itself.
    """
    on_dask = dict(pool.run_there(batch)) if pool.client is not None and batch else {}
    for index, call in enumerate(batch):
        yield _compared(pool, call, on_dask.get(index))


def _compared(pool: Pool, call: Call, there: Answer | None) -> list[Answer]:
    """The answers to one call. ``there`` is a Dask worker's, if one has made it already."""
    callee = call.callee
    here: list[Answer] = []

    def run_here() -> Any:
        here.append(pool.run_here(call))
        return here[-1].get("result")

    def is_isolated() -> bool:
        pool.isolate_if_native(callee)
        return pool.isolates(callee)

    begins_here = not is_isolated() and there is None
    # A function may load its native library only in its first call, so the pool is asked again.
    if begins_here and (run_here() is None or not is_isolated()):
        return here
    there = there or pool.run(call)
    # Native code that was sent away only in case it crashes may come back, if it needs to.
    may_stay_here = pool.isolates_native_code and pool.client is None
    cannot_be_sent = may_stay_here and "fatal" in there
    if not has_finite(there.get("result")) and not cannot_be_sent:
        return [*here, there]  # it is not safe to make it here
    result = here[0]["result"] if here else run_here()
    if alike(result, there.get("result")):
        return [there, *here]
    if "result" in there and not repeats(result, run_here):  # then a difference shows nothing
        return [there, *here]
    if not may_stay_here:
        raise differs_on_a_worker(f"{callee.role} '{callee.name}'")
    pool.keep_here(callee)
    return here
