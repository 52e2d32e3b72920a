"""Turn the fits of abcg 1.1.0 into replays that write format 2. See ``cli/upgrade.py``.

This runs under that release, and not this one. Format 1 has each result under a digest of its call.
The old sampler asks for the calls again, and so shows what each digest stood for.
"""

import json
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn


class Exhausted(Exception):
    """The checkpoint ends here. To go on would be to simulate."""


def report(**event: Any) -> None:
    with Path(os.environ["ABCG_UPGRADE_REPORT"]).open("a", encoding="utf-8") as file:
        file.write(json.dumps(event) + "\n")


def old(name: str) -> Any:
    return import_module(f"abcg.{name}")


try:
    spending, checkpoint = old("simulation.spending"), old("simulation.checkpoint")
except ImportError as error:
    report(refusal=f"{sys.executable} does not have abcg 1.1.0 ({error})")
    os._exit(1)
Spending, key_of, gate = spending.Spending, checkpoint.key_of, old("graph.gate")
pack, unpack = spending.pack, spending.unpack


def wrap(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Put a function in place of another, which it gets as its first argument."""
    original = getattr(owner, name)
    return lambda new: setattr(owner, name, lambda *a, **k: new(original, *a, **k))


def exhausted(*_: Any, **__: Any) -> NoReturn:
    raise Exhausted("the fit came to a simulation that no checkpoint holds")


def store(account: Any, key: bytes, value: Any, part: str | None = None) -> None:
    """Append an entry of format 2, beside the old ones of the same part of the fit."""
    start, own = account.journal.path.stem.rsplit("-", 1)
    entry = key + pack(value)
    with (account.journal.folder / f"{start}-{part or own}.2.entries").open("ab") as file:
        file.write(checkpoint._FRAME.pack(len(entry), zlib.crc32(entry)) + entry)
    account.results += "result" in value


def each_as_far_as_it_goes(jobs: Any) -> list[Any]:
    """Calls and chains ran side by side, so one that is missing may have later ones stored."""
    results = []
    for job in jobs:
        with suppress(Exhausted):
            results.append(job())
    return results if len(results) == len(jobs) else exhausted()


@wrap(checkpoint.Checkpoint, "_read")
def _read(read: Any, self: Any) -> Any:
    """A folder can be upgraded again, for another of the fits that used it."""
    with suppress(ValueError, KeyError, TypeError):
        return json.loads((self.folder / checkpoint.MANIFEST).read_bytes())["format_1"]
    return read(self)


@wrap(old("inference.terms"), "begin")
def _begin(begin: Any, model: Any, seed: Any, budget: Any, folder: Any, *rest: Any) -> Any:
    timeout, _, steps = (*rest, None)[:3]
    if folder is None and all(spending.is_trusted(n.function or int) for n in model.nodes.values()):
        return begin(model, seed, budget, None, None, None, steps)  # as a study warms its kernels
    if folder is None or not Path(folder, checkpoint.MANIFEST).expanduser().is_file():
        raise Exhausted(f"a fit has no checkpoint to replay (checkpoint={folder})")
    try:
        simulator, seed = begin(model, seed, budget, folder, timeout, None, steps)
    except spending.AbcgError as error:
        report(refusal=str(error))
        raise
    account, layout = spending.current(), old("inference.layout")
    account.steps = layout.as_json(steps).encode()
    account.manifest = {"format_version": 2, "seed": str(seed), "model": None}
    account.manifest["data"] = layout.data_digest(simulator)
    return simulator, seed


@wrap(spending, "account")
@contextmanager
def _fit(account: Any) -> Iterator[Any]:
    """The manifest changes last, so an upgrade that is interrupted leaves format 1."""
    with account() as own:
        own.results = 0
        try:
            yield own
        finally:
            if own.results and isinstance(sys.exception(), Exception | None):
                _finish(own.checkpoint.folder, own.manifest)


def _finish(folder: Path, manifest: dict[str, Any]) -> None:
    path = folder / checkpoint.MANIFEST
    if "format_1" not in (stored := json.loads(path.read_bytes())):
        with (scratch := folder / f".{os.getpid()}.tmp").open("w", encoding="utf-8") as file:
            json.dump(manifest | {"format_1": stored}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    keys: dict[bool, set[bytes]] = {False: set(), True: set()}  # by whether they are of format 2
    for path in folder.glob("*.entries"):
        entries = (entry for _, entry in checkpoint._entries(path))
        keys[".2." in path.name] |= {e[:32] for e in entries if "result" in unpack(e[32:])}
    report(folder=str(folder), old=len(keys[False]), new=len(keys[True]))


@wrap(Spending, "_key")
def _call(old_key: Any, self: Any, request: bytes) -> bytes:
    key = old_key(self, request)
    if (answer := self.journal.get(key)) is not None:
        repeat = b"" if self._repeats is None else b"%d" % self._repeats[key_of(request)]
        store(self, key_of(request, repeat), answer | {"request": unpack(request)})
    return key


@wrap(Spending, "piece")
def _step(piece: Any, self: Any, rng: Any, inputs: Any, work: Any) -> Any:
    asked = pack([old("simulation.calls").position(rng), inputs])
    if (stored := self.journal.get(key_of(self.terms.settings, asked))) is not None:
        store(self, key_of(self.steps, asked), stored)
    return piece(self, rng, inputs, work)


@wrap(Spending, "side_by_side")
def _batch(_: Any, self: Any, tasks: Any, counts: Any) -> list[Any]:
    """Only the batches from which a likelihood was learned are listed, and only once begun."""
    before, batch = self.results, [task.args[1:] for task in tasks]
    try:
        return each_as_far_as_it_goes(tasks)
    finally:
        if self.results > before and len(tasks[0].func.__self__.path) > 1:
            store(self, key_of(pack(batch)), {"sampler": "format 1", "tasks": batch}, "batches")


@wrap(old("simulation.jobs"), "run_all")
def _jobs(_run_all: Any, jobs: Any, seed: int, **_: Any) -> list[Any]:
    account, module = spending.current(), old("simulation.jobs")
    share = account.left // len(jobs) if account.terms.budget else account.left

    def run(index: int) -> Any:
        with account.part(f"chain{index}", share):
            return module._run(jobs[index], seed, index)

    return module._gathered(each_as_far_as_it_goes([partial(run, i) for i in range(len(jobs))]))


class _OutsideAFit(gate.Gate):  # type: ignore[name-defined]
    """A prediction may not simulate. ``Model.simulate``, which may make up a fit's data, may."""

    def together(self, callee: Any, *arguments: Any) -> Any:
        free = spending.failures.current() is None or spending.is_trusted(callee.function)
        return super().together(callee, *arguments) if free else exhausted()


gate.OPEN.set(_OutsideAFit())
# Nothing is simulated, and nothing of format 1 is written.
spending.Places.one = checkpoint.Journal.put = exhausted
checkpoint.Checkpoint.after_an_error = lambda *_: None
# The command needs no workers, and leaves its output as it is.
old("cli.arguments").dask_client = lambda *_: nullcontext()
old("cli.arguments").check_output = lambda *_: None
old("cli.fit").keep = old("cli.calibrate").keep = exhausted
