"""The three methods as users call them: a model in, an xarray tree out."""

from abcg.inference.gibbs import gibbs
from abcg.inference.rejection import rejection
from abcg.inference.smc import smc

__all__ = ["gibbs", "rejection", "smc"]
