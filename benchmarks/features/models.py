"""The models of the benchmark, as a user's own file has them. Each takes a table of `data.py`."""

import numpy as np
import pandas as pd
from scipy import stats

import abcg

SHOP_TRAITS = [f"trait_{number}" for number in range(8)]


def ovens(table: pd.DataFrame):
    """Loaves lose weight as they bake, and each oven has its own level."""
    model = abcg.Model(table)
    model.parameter(stats.norm(800, 50), name="typical")
    model.parameter(stats.halfnorm(0, 30), name="spread")
    model.parameter(stats.norm(0, 5), name="loss")
    model.parameter(stats.halfnorm(0, 20), name="noise")

    @model.parameter(per="oven")
    def level(rng, size, typical, spread):
        return rng.normal(typical, spread, size)

    @model.observed(per="oven")
    def grams(rng, size, level, loss, noise, extra_minutes):
        return rng.normal(level - loss * extra_minutes, noise, size)

    return model


def like_ovens(table: pd.DataFrame):
    """The rival of `ovens`, in which all ovens are alike."""
    model = abcg.Model(table)
    model.parameter(stats.norm(800, 50), name="typical")
    model.parameter(stats.norm(0, 5), name="loss")
    model.parameter(stats.halfnorm(0, 20), name="noise")

    @model.observed(per="oven")
    def grams(rng, size, typical, loss, noise, extra_minutes):
        return rng.normal(typical - loss * extra_minutes, noise, size)

    return model


def tasting(table: pd.DataFrame):
    """Every judge scores every cheese."""
    model = abcg.Model(table)
    model.parameter(stats.norm(10, 5), name="typical")
    for name in ("judge_sd", "cheese_sd", "noise"):
        model.parameter(stats.halfnorm(0, 3), name=name)

    @model.parameter(per="judge")
    def kindness(rng, size, judge_sd):
        return rng.normal(0, judge_sd, size)

    @model.parameter(per="cheese")
    def quality(rng, size, typical, cheese_sd):
        return rng.normal(typical, cheese_sd, size)

    @model.observed(per="judge")
    def score(rng, size, kindness, quality, noise):
        return rng.normal(quality + kindness, noise, size)

    return model


def shops(table: pd.DataFrame):
    """A gamma regression of shops' takings on eight traits."""
    model = abcg.Model(table)
    model.covariate("traits", column=SHOP_TRAITS)
    model.parameter(stats.norm(0, 3), name="intercept")
    model.parameter(stats.norm(0, 1), name="effects", shape=len(SHOP_TRAITS))
    model.parameter(stats.lognorm(1, scale=5), name="steadiness")

    @model.observed
    def takings(rng, size, intercept, effects, steadiness, traits):
        mean = np.exp(intercept + (effects * traits).sum(-1))
        return rng.gamma(steadiness, mean / steadiness, size)

    return model


def flasks(table: pd.DataFrame):
    """Flasks cool to the room's temperature, each at its own rate."""
    model = abcg.Model(table)
    model.parameter(stats.norm(20, 5), name="room")
    model.parameter(stats.lognorm(0.7, scale=0.2), name="typical")
    model.parameter(stats.halfnorm(0, 3), name="noise")

    @model.parameter(per="flask")
    def rate(rng, size, typical):
        return rng.lognormal(np.log(typical), 0.3, size)

    @model.observed(per="flask")
    def degrees(rng, size, room, rate, noise, hour):
        return rng.normal(room + (90 - room) * np.exp(-rate * hour), noise, size)

    return model


def depots(table: pd.DataFrame):
    """An order leaves a depot once the slowest of its three items is picked, and it is packed."""
    model = abcg.Model(table)
    model.parameter(stats.lognorm(0.5, scale=5), name="typical")

    @model.parameter(per="depot")
    def picking(rng, size, typical):
        return rng.lognormal(np.log(typical), 0.4, size)

    @model.observed(per="depot")
    def minutes(rng, size, picking):
        slowest = rng.exponential(1, (*size, 3)).max(-1)
        return picking * slowest + rng.gamma(4, 0.5, size)

    return model


def ponds(table: pd.DataFrame):
    """The newts of each pond wander about a common level, and some are counted each year."""
    model = abcg.Model(table)
    model.parameter(stats.norm(2, 1), name="level")
    model.parameter(stats.halfnorm(0, 0.5), name="wander")

    def at_first(rng, size, level):
        return rng.normal(level, 0.5, size)

    @model.state(per="pond", time="year", initial=at_first)
    def log_newts(rng, size, log_newts, level, wander):
        return rng.normal(level + 0.7 * (log_newts - level), wander, size)

    @model.observed(per="pond")
    def counted(rng, size, log_newts):
        return rng.poisson(np.exp(log_newts), size)

    return model


def wells(table: pd.DataFrame):
    """The water in each well sinks at its own pace, and is measured with noise."""
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 0.5), name="typical")
    model.parameter(stats.halfnorm(0, 1), name="wander")
    model.parameter(stats.halfnorm(0, 1), name="noise")

    @model.parameter(per="well")
    def sinking(rng, size, typical):
        return rng.normal(typical, 0.1, size)

    @model.state(per="well", time="month", initial=lambda rng, size: rng.normal(12, 3, size))
    def depth(rng, size, depth, sinking, wander, dt):
        return rng.normal(depth + sinking * dt, wander * np.sqrt(dt), size)

    @model.observed(per="well")
    def metres(rng, size, depth, noise):
        return rng.normal(depth, noise, size)

    return model


def lamps(table: pd.DataFrame):
    """The lives of lamps from several batches, with a summary for each level of the model."""
    model = abcg.Model(table)
    model.parameter(stats.uniform(-1, 4), name="typical")

    @model.parameter(per="batch", summary=np.mean)
    def log_life(rng, size, typical):
        return rng.normal(typical, 0.5, size)

    @model.observed(per="batch", summary=lambda years: np.log(years.mean(-1)))
    def years(rng, size, log_life):
        return rng.exponential(np.exp(log_life), size)

    return model


def seedlings(table: pd.DataFrame, clumped: bool):
    """Seedlings in 40 squares, of which only some summaries were kept."""
    model = abcg.Model()
    model.parameter(stats.loguniform(0.5, 20), name="density")
    model.parameter(stats.uniform(0, 0.6), name="barren")

    @model.observed(table.iloc[0], vectorized=False)
    def squares(rng, size, density, barren):
        soil = rng.gamma(2, 0.5, 40) if clumped else np.ones(40)
        counts = rng.poisson(density * soil) * (rng.random(40) > barren)
        return {
            "mean": counts.mean(),
            "sd": counts.std(),
            "empty": (counts == 0).sum(),
            "most": counts.max(),
        }

    return model


def even(table: pd.DataFrame):
    """Seedlings on soil that is the same everywhere."""
    return seedlings(table, clumped=False)


def clumped(table: pd.DataFrame):
    """Seedlings on soil that varies."""
    return seedlings(table, clumped=True)
