"""What a run is, and where its randomness comes from."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError

Function = Callable[..., Any] | str


def run_seed(root: int, name: str) -> int:
    """Return the seed of the run called `name`, a 63-bit integer.

    It depends on nothing but the two arguments, so neither the number of workers nor the other
    runs of the list can change a result.
    """
    from numpy.random import SeedSequence

    spawn_key = tuple(hashlib.sha256(name.encode()).digest())
    [word] = SeedSequence(root, spawn_key=spawn_key).generate_state(1, "uint64")
    return int(word) >> 1


def reference(function: Function) -> str:
    """Return the ``module:function`` by which another process can import `function`."""
    if isinstance(function, str):
        return function
    name = getattr(function, "__qualname__", "<unnamed>")
    if "<" in name or function.__module__ == "__main__":
        raise AbcgError(
            f"workers cannot import {function!r}; define it at the top level of a module"
        )
    return f"{function.__module__}:{name}"


@dataclass(frozen=True)
class Run:
    """One call of ``function(seed=..., **settings, **inputs)``, whose answer is stored.

    The function returns a DataTree or a Dataset for each of `outputs`, in a dict unless there is
    only one. That dict may also have a few JSON values under `resume.RECORD`, which are kept in the
    run's receipt. A run with no outputs, such as a replicate of a simulation study, has only that
    record. It costs one small file, and its failure is a result, which does not fail the build.

    The runs of a study have processes of their own, in which every file of the user's that they use
    is watched.
    """

    name: str  # a relative path, which names the stored files and fixes the seed
    function: Function  # or its "module:function", so that listing a run need not import it
    settings: Mapping[str, Any] = field(default_factory=dict)  # plain JSON values
    inputs: Mapping[str, Path] = field(default_factory=dict)  # the files that the function reads
    outputs: tuple[str, ...] = ("samples",)  # folders of the results, each of which gets a file
    code: tuple[Path, ...] = ()  # source files that the function loads other than by ``import``
    cost: float = 1.0  # the expected time in any unit; it only orders the runs
    # Further arguments that change no result, such as a folder to work in.
    aids: Mapping[str, str] = field(default_factory=dict)
    divisible: bool = False  # whether the function takes a Dask ``client``, when workers are idle
    study: str = ""  # the name of the study that it belongs to, if any
    model_folder: Path = Path()  # where a study's code may look for files, beside the working one
    seed_name: str = ""  # fixes the seed in place of `name`, so that several runs can share one

    def __post_init__(self) -> None:
        if "\\" in self.name or {"", ".", ".."} & set(self.name.split("/")):
            raise AbcgError(
                f"{self.name!r} cannot name a run; use a relative path such as 'study/run_000'"
            )
