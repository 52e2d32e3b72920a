"""Simulated tables for `models.py`. `scale` multiplies the groups, or else the rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator


def grid(**counts: int) -> pd.DataFrame:
    """Return a row for each combination of the named columns, which count from 0."""
    ranges = [range(count) for count in counts.values()]
    return pd.MultiIndex.from_product(ranges, names=list(counts)).to_frame(index=False)


def ovens(rng: Generator, scale: int) -> pd.DataFrame:
    table = grid(oven=20 * scale, extra_minutes=8)
    level = rng.normal(790, 15, 20 * scale)[table["oven"]]
    return table.assign(grams=rng.normal(level - 2 * table["extra_minutes"], 9))


def later_loaves(rng: Generator, scale: int) -> pd.DataFrame:
    """Longer bakes in every oven, and in a tenth as many new ones."""
    return grid(oven=22 * scale, extra_minutes=12)


def tasting(rng: Generator, scale: int) -> pd.DataFrame:
    table = grid(judge=15 * scale, cheese=10)
    kindness = rng.normal(0, 1, 15 * scale)[table["judge"]]
    quality = rng.normal(12, 2, 10)[table["cheese"]]
    return table.assign(score=rng.normal(quality + kindness, 1.5))


def shops(rng: Generator, scale: int) -> pd.DataFrame:
    effects = rng.normal(0, 0.3, 8)
    traits = rng.normal(size=(200 * scale, 8))
    takings = rng.gamma(6, np.exp(2 + traits @ effects) / 6)
    return pd.DataFrame(traits).add_prefix("trait_").assign(takings=takings)


def flasks(rng: Generator, scale: int) -> pd.DataFrame:
    table = grid(flask=10 * scale, hour=8)
    rate = rng.lognormal(np.log(0.25), 0.3, 10 * scale)[table["flask"]]
    return table.assign(degrees=rng.normal(18 + 72 * np.exp(-rate * table["hour"]), 1.2))


def depots(rng: Generator, scale: int) -> pd.DataFrame:
    table = grid(depot=8 * scale, order=6)
    picking = rng.lognormal(np.log(6), 0.4, 8 * scale)[table["depot"]]
    slowest = rng.exponential(1, (len(table), 3)).max(-1)
    return table.assign(minutes=picking * slowest + rng.gamma(4, 0.5, len(table)))


def ponds(rng: Generator, scale: int) -> pd.DataFrame:
    excess = [rng.normal(0, 0.5, 2 * scale)]
    for _ in range(11):
        excess.append(rng.normal(0.7 * excess[-1], 0.35))
    counted = rng.poisson(np.exp(2.3 + np.stack(excess, axis=-1)))
    return grid(pond=2 * scale, year=12).assign(counted=counted.ravel())


def later_years(rng: Generator, scale: int) -> pd.DataFrame:
    """Four more years of every pond, and of a new one."""
    table = grid(pond=2 * scale + 1, year=4)
    return table.assign(year=table["year"] + 12)


def wells(rng: Generator, scale: int) -> pd.DataFrame:
    sinking = rng.normal(0.15, 0.1, (4 * scale, 1))
    steps = rng.normal(sinking, 0.3, (4 * scale, 24))
    depth = rng.normal(12, 3, (4 * scale, 1)) + steps.cumsum(-1)
    return grid(well=4 * scale, month=24).assign(metres=rng.normal(depth, 0.4).ravel())


def later_months(rng: Generator, scale: int) -> pd.DataFrame:
    """Six more months of every well, and a new well with three measurements so far."""
    fitted = grid(well=4 * scale, month=6)
    fitted["month"] += 24
    new = grid(month=9).assign(well=4 * scale, metres=pd.Series([11.2, 11.9, 11.7]))
    return pd.concat([fitted, new])


def lamps(rng: Generator, scale: int) -> pd.DataFrame:
    table = grid(batch=5 * scale, lamp=8)
    life = rng.lognormal(1, 0.5, 5 * scale)[table["batch"]]
    return table.assign(years=rng.exponential(life))


def seedlings(rng: Generator, scale: int) -> pd.DataFrame:
    """Invented summaries. It is their reference table that grows."""
    return pd.DataFrame({"mean": [4.1], "sd": [4.4], "empty": [12], "most": [18]})


def deliveries(rng: Generator, scale: int) -> pd.DataFrame:
    """A long table with labels, dates, numbers and missing values, which is only read."""
    rows = 50_000 * scale
    kilos = rng.lognormal(2, 1, rows).round(2)
    return pd.DataFrame(
        {
            "van": np.char.add("van ", rng.integers(300, size=rows).astype(str)),
            "date": np.datetime64("2024-01-01") + rng.integers(700, size=rows),
            "parcels": rng.poisson(3, rows),
            "kilos": np.where(rng.random(rows) < 0.02, np.nan, kilos),
        }
    )


TABLES: list[Callable[[Generator, int], pd.DataFrame]] = [
    ovens,
    later_loaves,
    tasting,
    shops,
    flasks,
    depots,
    ponds,
    later_years,
    wells,
    later_months,
    lamps,
    seedlings,
    deliveries,
]
