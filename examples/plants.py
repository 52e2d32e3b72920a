import numpy as np
import pandas as pd
from scipy import stats

import abcg


def growth(table: pd.DataFrame):
    model = abcg.Model(table)
    model.parameter(stats.lognorm(1, scale=30), name="typical")
    model.parameter(stats.halfnorm(0, 0.5), name="spread")
    model.parameter(stats.lognorm(1, scale=0.2), name="rate")
    model.parameter(stats.halfnorm(0, 0.3), name="noise")

    @model.parameter(per="plant")
    def final_height(rng, size, typical, spread):
        return rng.lognormal(np.log(typical), spread, size)

    @model.observed(per="plant")
    def height(rng, size, final_height, rate, noise, day):
        curve = final_height / (1 + 9 * np.exp(-rate * day))
        return rng.lognormal(np.log(curve), noise, size)

    return model
