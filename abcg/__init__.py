"""ABC-Gibbs: likelihood-free Bayesian inference, one block of parameters at a time.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line answers ``--help`` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abcg.checks.calibration import calibrate
    from abcg.checks.convergence import summarize
    from abcg.errors import AbcgError, AbcgWarning
    from abcg.fit import gibbs, rejection, smc
    from abcg.graph import Model
    from abcg.io.store import load, save
    from abcg.io.tables import read_table
    from abcg.samplers.best import Best
    from abcg.samplers.exact import Exact
    from abcg.samplers.metropolis import Metropolis
    from abcg.samplers.regression import Regression
    from abcg.samplers.tolerance import Tolerance
    from abcg.summary import Summary

__version__ = "1.0.0"

__all__ = [
    "AbcgError",
    "AbcgWarning",
    "Best",
    "Exact",
    "Metropolis",
    "Model",
    "Regression",
    "Summary",
    "Tolerance",
    "calibrate",
    "gibbs",
    "load",
    "read_table",
    "rejection",
    "save",
    "smc",
    "summarize",
]

_HOMES = {
    "AbcgError": "errors",
    "AbcgWarning": "errors",
    "Best": "samplers.best",
    "Exact": "samplers.exact",
    "Metropolis": "samplers.metropolis",
    "Model": "graph",
    "Regression": "samplers.regression",
    "Summary": "summary",
    "Tolerance": "samplers.tolerance",
    "calibrate": "checks.calibration",
    "gibbs": "fit",
    "load": "io.store",
    "read_table": "io.tables",
    "rejection": "fit",
    "save": "io.store",
    "smc": "fit",
    "summarize": "checks.convergence",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abcg' has no attribute {name!r}")
    return getattr(import_module(f"abcg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
