"""The study in smoke.yaml: Poisson counts at several sites, whose rates share a prior."""

import numpy as np

import abcg


def counts(data):
    model = abcg.Model()

    @model.parameter
    def level(rng, size):
        return rng.uniform(0, 3, size)

    @model.parameter(per="site", summary=np.mean)
    def log_rate(rng, size, level):
        return rng.normal(level, 0.5, size)

    @model.observed(data, per="site", summary=np.mean)
    def count(rng, size, log_rate):
        return rng.poisson(np.exp(log_rate), size)

    return model
