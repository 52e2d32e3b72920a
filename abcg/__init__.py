"""ABC-Gibbs: likelihood-free Bayesian inference, one block of parameters at a time.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line answers ``--help`` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abcg.errors import AbcgError, AbcgWarning
    from abcg.graph.model import Model
    from abcg.graph.summary import Summary
    from abcg.inference.calibration import calibrate
    from abcg.inference.comparison import compare
    from abcg.inference.estimates import summarize
    from abcg.inference.gibbs import gibbs
    from abcg.inference.pointwise import log_likelihood
    from abcg.inference.prediction import predict
    from abcg.inference.prior import sample_prior
    from abcg.inference.rejection import rejection
    from abcg.inference.smc import smc
    from abcg.io.store import load, save
    from abcg.io.tables import read_frame, read_table
    from abcg.plots.figures import plot
    from abcg.steps.best import Best
    from abcg.steps.exact import Exact
    from abcg.steps.metropolis import Metropolis
    from abcg.steps.regression import Regression
    from abcg.steps.surrogate import Surrogate
    from abcg.steps.tolerance import Tolerance

__version__ = "1.3.0.dev0"

__all__ = [
    "AbcgError",
    "AbcgWarning",
    "Best",
    "Exact",
    "Metropolis",
    "Model",
    "Regression",
    "Summary",
    "Surrogate",
    "Tolerance",
    "calibrate",
    "compare",
    "gibbs",
    "load",
    "log_likelihood",
    "plot",
    "predict",
    "read_frame",
    "read_table",
    "rejection",
    "sample_prior",
    "save",
    "smc",
    "summarize",
]

_HOMES = {
    "AbcgError": "errors",
    "AbcgWarning": "errors",
    "Best": "steps.best",
    "Exact": "steps.exact",
    "Metropolis": "steps.metropolis",
    "Model": "graph.model",
    "Regression": "steps.regression",
    "Summary": "graph.summary",
    "Surrogate": "steps.surrogate",
    "Tolerance": "steps.tolerance",
    "calibrate": "inference.calibration",
    "compare": "inference.comparison",
    "gibbs": "inference.gibbs",
    "load": "io.store",
    "log_likelihood": "inference.pointwise",
    "plot": "plots.figures",
    "predict": "inference.prediction",
    "read_frame": "io.tables",
    "read_table": "io.tables",
    "rejection": "inference.rejection",
    "sample_prior": "inference.prior",
    "save": "io.store",
    "smc": "inference.smc",
    "summarize": "inference.estimates",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abcg' has no attribute {name!r}")
    return getattr(import_module(f"abcg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
