"""ABC-Gibbs: likelihood-free Bayesian inference, one block of parameters at a time.

The names in ``__all__`` are the public interface. They load on first use, so that the command
line answers ``--help`` without importing NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from abcg.abc.steps.best import Best
    from abcg.abc.steps.exact import Exact
    from abcg.abc.steps.metropolis import Metropolis
    from abcg.abc.steps.regression import Regression
    from abcg.abc.steps.tolerance import Tolerance
    from abcg.analysis.calibration import calibrate
    from abcg.analysis.comparison import compare
    from abcg.analysis.estimates import summarize
    from abcg.analysis.pointwise import log_likelihood
    from abcg.analysis.prediction import predict
    from abcg.analysis.prior import sample_prior
    from abcg.errors import AbcgError, AbcgWarning
    from abcg.graph.model import Model
    from abcg.graph.summary import Summary
    from abcg.inference.choose_model import choose_model
    from abcg.inference.fit_table import fit_table
    from abcg.inference.gibbs import gibbs
    from abcg.inference.rejection import rejection
    from abcg.inference.smc import smc
    from abcg.inference.surrogate_step import Surrogate
    from abcg.io.simulated import simulate_table
    from abcg.io.store import load, save
    from abcg.io.tables import read_frame, read_table
    from abcg.plots.figures import plot

__version__ = "1.3.0"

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
    "choose_model",
    "compare",
    "fit_table",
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
    "simulate_table",
    "smc",
    "summarize",
]

_HOMES = {
    "AbcgError": "errors",
    "AbcgWarning": "errors",
    "Best": "abc.steps.best",
    "Exact": "abc.steps.exact",
    "Metropolis": "abc.steps.metropolis",
    "Model": "graph.model",
    "Regression": "abc.steps.regression",
    "Summary": "graph.summary",
    "Surrogate": "inference.surrogate_step",
    "Tolerance": "abc.steps.tolerance",
    "calibrate": "analysis.calibration",
    "choose_model": "inference.choose_model",
    "compare": "analysis.comparison",
    "fit_table": "inference.fit_table",
    "gibbs": "inference.gibbs",
    "load": "io.store",
    "log_likelihood": "analysis.pointwise",
    "plot": "plots.figures",
    "predict": "analysis.prediction",
    "read_frame": "io.tables",
    "read_table": "io.tables",
    "rejection": "inference.rejection",
    "sample_prior": "analysis.prior",
    "save": "io.store",
    "simulate_table": "io.simulated",
    "smc": "inference.smc",
    "summarize": "analysis.estimates",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'abcg' has no attribute {name!r}")
    return getattr(import_module(f"abcg.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
