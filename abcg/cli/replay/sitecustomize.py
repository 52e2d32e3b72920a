"""Python imports this at the start of the program that `abcg upgrade` runs, and of its children.

It waits for the program to import abcg, and then imports ``abcg_replay`` beside it.
"""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from typing import Any


class _Finder:
    """Finds abcg where Python would, and has the replay imported as soon as abcg is."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "abcg":
            return None
        others = [finder for finder in sys.meta_path if finder is not self]
        spec: Any = next(filter(None, (finder.find_spec(name, path) for finder in others)), None)
        if spec and spec.origin:
            load = spec.loader.exec_module

            def load_with_replay(module: Any) -> None:
                load(module)
                import_module("abcg_replay")

            spec.loader.exec_module = load_with_replay
        return spec


# This file hides any sitecustomize of the user's Python, which must still run.
_elsewhere = [folder for folder in sys.path if Path(folder) != Path(__file__).parent]
_hidden = PathFinder.find_spec(__name__, _elsewhere)
if _hidden and _hidden.loader:
    _hidden.loader.exec_module(module_from_spec(_hidden))
sys.meta_path.insert(0, _Finder())
