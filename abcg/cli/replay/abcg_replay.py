"""Turn the fits of abcg 1.1.0 into replays that write format 2. See ``cli/upgrade.py``.

This runs under that release, and not this one. Format 1 has each result under a digest of its call.
The old sampler asks for the calls again, and so shows what each digest stood for.

Importing this module patches the old release, so every name of abcg here is that of 1.1.0. There,
a fit's *account* (a ``Spending``) charges its calls, and looks them up in the account's *journal*.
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

KEY_BYTES = 32  # An entry starts with its key, a SHA-256.


class Exhausted(Exception):
    """The checkpoint ends here. To go on would be to simulate."""


def report(**event: Any) -> None:
    """Tell `abcg upgrade` of an upgraded folder, or of a refusal."""
    with Path(os.environ["ABCG_UPGRADE_REPORT"]).open("a", encoding="utf-8") as file:
        file.write(json.dumps(event) + "\n")


def old(name: str) -> Any:
    """A module of release 1.1.0."""
    return import_module(f"abcg.{name}")


try:
    spending = old("simulation.spending")
    checkpoint = old("simulation.checkpoint")
except ImportError as error:
    report(refusal=f"{sys.executable} does not have abcg 1.1.0 ({error})")
    os._exit(1)
gate = old("graph.gate")
Spending = spending.Spending
key_of = checkpoint.key_of
pack = spending.pack
unpack = spending.unpack


def wrap(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """A decorator that puts a function in place of ``owner.name``, which it gets first."""
    original = getattr(owner, name)

    def install(replacement: Callable[..., Any]) -> None:
        # Unlike a partial, a lambda is bound to its instance when it replaces a method.
        setattr(owner, name, lambda *args, **kwargs: replacement(original, *args, **kwargs))

    return install


def exhausted(*_: Any, **__: Any) -> NoReturn:
    """End the replay. This stands in for all that would simulate, or write in the old way."""
    raise Exhausted("the fit came to a simulation that no checkpoint holds")


def store(account: Any, key: bytes, value: Any, part: str | None = None) -> None:
    """Append an entry of format 2, beside the old ones of the same part of the fit."""
    prefix, journal_part = account.journal.path.stem.rsplit("-", 1)
    path = account.journal.folder / f"{prefix}-{part or journal_part}.2.entries"
    entry = key + pack(value)
    with path.open("ab") as file:
        file.write(checkpoint._FRAME.pack(len(entry), zlib.crc32(entry)) + entry)
    if "result" in value:
        account.results += 1


def each_as_far_as_it_goes(jobs: Any) -> list[Any]:
    """Run every job, even after one is exhausted: they ran side by side, and ended apart."""
    results = []
    for job in jobs:
        with suppress(Exhausted):
            results.append(job())
    return results if len(results) == len(jobs) else exhausted()


@wrap(checkpoint.Checkpoint, "_read")
def _read(read: Any, self: Any) -> Any:
    """Read the old manifest even from an upgraded folder, so another fit can upgrade it too."""
    with suppress(ValueError, KeyError, TypeError):
        return json.loads((self.folder / checkpoint.MANIFEST).read_bytes())["format_1"]
    return read(self)


@wrap(old("inference.terms"), "begin")
def _begin(begin: Any, model: Any, seed: Any, budget: Any, folder: Any, *rest: Any) -> Any:
    """Begin a fit in this process, from its checkpoint, and prepare its manifest of format 2."""
    timeout, _, steps = (*rest, None)[:3]
    # A node with no function is not trusted, and neither is `int`, which stands in for it.
    functions = (node.function or int for node in model.nodes.values())
    if folder is None and all(map(spending.is_trusted, functions)):
        return begin(model, seed, budget, None, None, None, steps)  # as a study warms its kernels
    if folder is None or not Path(folder, checkpoint.MANIFEST).expanduser().is_file():
        raise Exhausted(f"a fit has no checkpoint to replay (checkpoint={folder})")
    try:
        simulator, seed = begin(model, seed, budget, folder, timeout, None, steps)
    except spending.AbcgError as error:
        report(refusal=str(error))
        raise
    account = spending.current()
    layout = old("inference.layout")
    account.steps = layout.as_json(steps).encode()
    account.manifest = {"format_version": 2, "seed": str(seed), "model": None}
    account.manifest["data"] = layout.data_digest(simulator)
    return simulator, seed


@wrap(spending, "account")
@contextmanager
def _fit(open_account: Any) -> Iterator[Any]:
    """Change the manifest when the fit ends, so that an interrupted upgrade leaves format 1."""
    with open_account() as account:
        account.results = 0
        try:
            yield account
        finally:
            interrupted = not isinstance(sys.exception(), Exception | None)
            if account.results and not interrupted:
                _finish(account.checkpoint.folder, account.manifest)


def _finish(folder: Path, manifest: dict[str, Any]) -> None:
    """Write the new manifest, with the old one inside it, and report the counts of results."""
    path = folder / checkpoint.MANIFEST
    stored = json.loads(path.read_bytes())
    if "format_1" not in stored:
        scratch = folder / f".{os.getpid()}.tmp"
        with scratch.open("w", encoding="utf-8") as file:
            json.dump(manifest | {"format_1": stored}, file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    old_keys: set[bytes] = set()
    new_keys: set[bytes] = set()
    for path in folder.glob("*.entries"):
        keys = new_keys if ".2." in path.name else old_keys
        for _, entry in checkpoint._entries(path):
            if "result" in unpack(entry[KEY_BYTES:]):
                keys.add(entry[:KEY_BYTES])
    report(folder=str(folder), old=len(old_keys), new=len(new_keys))


@wrap(Spending, "_key")
def _call(old_key: Any, self: Any, request: bytes) -> bytes:
    """Store again, with its request, each call that the old journal can answer."""
    key = old_key(self, request)
    if (answer := self.journal.get(key)) is not None:
        repeat = b"" if self._repeats is None else b"%d" % self._repeats[key_of(request)]
        store(self, key_of(request, repeat), answer | {"request": unpack(request)})
    return key


@wrap(Spending, "piece")
def _step(piece: Any, self: Any, rng: Any, inputs: Any, work: Any) -> Any:
    """Store again, under its new key, each step of a table sampler that the old journal has."""
    asked = pack([old("simulation.calls").position(rng), inputs])
    if (stored := self.journal.get(key_of(self.terms.settings, asked))) is not None:
        store(self, key_of(self.steps, asked), stored)
    return piece(self, rng, inputs, work)


@wrap(Spending, "side_by_side")
def _batch(_: Any, self: Any, tasks: Any, counts: Any) -> list[Any]:
    """Replay a batch of calls, and list its tasks if a likelihood was learned from them."""
    before = self.results
    batch = [task.args[1:] for task in tasks]
    try:
        return each_as_far_as_it_goes(tasks)
    finally:
        if self.results > before and len(tasks[0].func.__self__.path) > 1:
            store(self, key_of(pack(batch)), {"sampler": "format 1", "tasks": batch}, "batches")


@wrap(old("simulation.jobs"), "run_all")
def _jobs(_run_all: Any, jobs: Any, seed: int, **_: Any) -> list[Any]:
    """Replay the chains one after another, each with the share of the budget that it had."""
    account = spending.current()
    module = old("simulation.jobs")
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
spending.Places.one = exhausted
checkpoint.Journal.put = exhausted
checkpoint.Checkpoint.after_an_error = lambda *_: None
# The command needs no workers, and leaves its output as it is.
old("cli.arguments").dask_client = lambda *_: nullcontext()
old("cli.arguments").check_output = lambda *_: None
old("cli.fit").keep = exhausted
old("cli.calibrate").keep = exhausted
