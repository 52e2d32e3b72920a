"""From the flags that `arguments` declares to what a fit needs: a model, settings and workers."""

import argparse
import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import abcg
from abcg.errors import AbcgError
from abcg.likelihood.kinds import KINDS

if TYPE_CHECKING:
    from distributed import Client

_SLOW_SIMULATOR_FLAGS = ("budget", "checkpoint", "timeout")
# The flags that go to a sampler as keywords of the same name.
_SAMPLER_FLAGS = (
    "draws",
    "warmup",
    "chains",
    "step",
    "likelihood",
    "table_size",
    "max_table_size",
    "tolerance",
    "store",
    *_SLOW_SIMULATOR_FLAGS,
)


def read_data(args: argparse.Namespace, path: str, quiet: bool = False, **changes: Any) -> Any:
    """Read a file as the model and the flags ask, and print how. `changes` override the flags."""
    from abcg.io import loading
    from abcg.io.tables import ReadOptions

    loading.source_file(args.model)  # A mistaken MODEL is reported before a long reading.
    options = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    table = loading.read_data(args.model, path, **options | changes)
    if not quiet:
        print(*table.notes, sep="\n")
    return table.data


def build_model(args: argparse.Namespace, quiet: bool = False) -> "abcg.Model":
    """Read DATA, and build MODEL on it with its options."""
    from abcg.io.loading import load_model

    return load_model(args.model, read_data(args, args.data, quiet), dict(args.option))


def options_of(run: Any, args: argparse.Namespace) -> dict[str, Any]:
    """The options with which a stored run's model was built, and any that the flags change."""
    return dict(json.loads(run.attrs.get("options", "{}"))) | dict(args.option)


def with_new_rows(
    args: argparse.Namespace, data: Any, options: dict[str, Any]
) -> tuple[Any, "abcg.Model", Any]:
    """The rows of --new as the file has them, MODEL on `data`, and the rows as it reads them."""
    from abcg.io.new_rows import model_and_new_rows

    file_rows = read_data(args, args.new, where=None)
    model, new = model_and_new_rows(
        args.model, data, file_rows, options, given_data=args.given_data
    )
    return file_rows, model, new


def sampler_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The sampler's keywords, from the flags that were given. Any that it lacks are printed."""
    accepted = inspect.signature(getattr(abcg, args.method)).parameters
    given: dict[str, Any] = {name: vars(args).get(name) for name in _SAMPLER_FLAGS}
    given = {name: value for name, value in given.items() if value is not None}
    if given.get("likelihood") not in (None, *KINDS):
        given["likelihood"] = abcg.load(given["likelihood"])
    if args.fix:
        given["fixed"] = dict(args.fix)
    if given.keys() & _SLOW_SIMULATOR_FLAGS:
        # Any time-out, even an endless one, supervises the calls, so a crash costs only one.
        given.setdefault("timeout", float("inf"))
    if given.get("table_size") == "auto" and args.method != "gibbs":
        del given["table_size"]
    if "tolerance" in given and "tolerance" not in accepted:
        raise AbcgError(
            "--tolerance needs --method rejection. "
            "In Python, steps= gives a block of ABC-Gibbs a tolerance of its own."
        )
    unused = [f"--{name.replace('_', '-')}" for name in given if name not in accepted]
    if unused:
        print(f"Not used by --method {args.method}: {', '.join(unused)}")
    return {name: value for name, value in given.items() if name in accepted}


@contextmanager
def dask_client(args: argparse.Namespace, cores: int) -> Iterator["Client | None"]:
    """Lend a client of --scheduler or of so many local workers, or None for one process."""
    from abcg.runs import Cluster, connect

    if args.scheduler and args.cores:
        raise AbcgError("--cores starts workers here and --scheduler uses others. Give only one.")
    if (args.scheduler or "").startswith("tls://") != bool(args.tls):
        raise AbcgError("--tls CA CERT KEY and a --scheduler that starts with tls:// go together.")
    if args.scheduler:
        tls = dict(zip(("ca_file", "cert", "key"), args.tls, strict=True)) if args.tls else None
        cluster = Cluster(kind="scheduler", address=args.scheduler, tls=tls)
    elif cores > 1:
        cluster = Cluster(workers=cores)
    else:
        yield None
        return
    from distributed import KilledWorker

    with connect(cluster) as client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {args.scheduler}")
        try:
            yield client
        except KilledWorker:
            raise AbcgError(
                "the workers died again and again. The simulator may crash, or memory may be "
                "short: try --cores 1 to see which."
            ) from None
