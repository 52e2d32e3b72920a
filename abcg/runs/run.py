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
    return int(SeedSequence(root, spawn_key=spawn_key).generate_state(1, "uint64")[0]) >> 1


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

    `settings` are plain JSON values. `inputs` are the files that the function reads, and `code`
    any source files that it loads other than by ``import``. The function returns a DataTree or a
    Dataset for each of `outputs`, in a dict unless there is only one. `cost` is the expected time
    in any unit: it orders the runs and changes no result. Nor do `aids`, further arguments such as
    a folder to work in. A `divisible` run also takes a Dask ``client``, when workers would be idle.

    The runs of a `study` have processes of their own, and every file of the user's that they use
    is watched. `model_folder` is where their code may look for files, beside the working folder.
    """

    name: str
    function: Function
    settings: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, Path] = field(default_factory=dict)
    outputs: tuple[str, ...] = ("samples",)
    code: tuple[Path, ...] = ()
    cost: float = 1.0
    aids: Mapping[str, str] = field(default_factory=dict)
    divisible: bool = False
    study: str = ""
    model_folder: Path = Path()

    def __post_init__(self) -> None:
        if "\\" in self.name or {"", ".", ".."} & set(self.name.split("/")):
            raise AbcgError(
                f"{self.name!r} cannot name a run; use a relative path such as 'study/run_000'"
            )
