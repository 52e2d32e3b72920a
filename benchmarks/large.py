"""Very many groups of five rows: accuracy, time and memory, on one process and on Dask."""

import json
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import abcg
from benchmarks.environments import run_script
from benchmarks.measure import in_fresh_process, peak_megabytes
from benchmarks.rows import Row, Target, quantity

ROWS, SHARED = 5, ["level", "spread", "noise"]
NUTS = Path(__file__).parent / "posteriors/run_nuts.py"


def data(groups: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.normal(rng.normal(2, 0.8, (groups, 1)), 1.2, (groups, ROWS))


def table(groups: int) -> pd.DataFrame:
    return pd.DataFrame({"group": np.arange(groups).repeat(ROWS), "y": data(groups).ravel()})


def model(groups: int) -> abcg.Model:
    found = abcg.Model(table(groups))
    found.parameter(stats.norm(0, 10), name="level")
    found.parameter(stats.halfnorm(0, 5), name="spread")
    found.parameter(stats.halfnorm(0, 5), name="noise")

    @found.parameter(per="group")
    def mu(rng, size, level, spread):
        return rng.normal(level, spread, size)

    @found.observed(per="group")
    def y(rng, size, mu, noise):
        return rng.normal(mu, noise, size)

    return found


def exact(groups: int) -> pd.DataFrame:
    """On a grid, from the sufficient statistics, with each group's mean integrated out."""
    y = data(groups)
    centre, between, within = y.mean(), y.mean(axis=1).var(), y.var(axis=1, ddof=1).mean()
    guesses = centre, (between - within / ROWS) ** 0.5, within**0.5
    axes = [guess + np.linspace(-7, 7, 121) / groups**0.5 for guess in guesses]
    level, spread, noise = grid = np.meshgrid(*axes, indexing="ij")
    variance = spread**2 + noise**2 / ROWS
    each = np.log(variance) + (between + (level - centre) ** 2) / variance
    each += (ROWS - 1) * (np.log(noise**2) + within / noise**2)
    log_density = -groups * each / 2 - level**2 / 200 - (spread**2 + noise**2) / 50
    weights = np.exp(log_density - log_density.max())
    means = np.array([np.average(own, weights=weights) for own in grid])
    sds = [
        np.average((own - m) ** 2, weights=weights) ** 0.5
        for own, m in zip(grid, means, strict=True)
    ]
    return pd.DataFrame({"mean": means, "sd": sds}, SHARED)


class Result(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    error: float
    least_ess: float
    note: str
    draws: np.ndarray


def fit(groups: int, workers: int = 0, settings: dict | None = None) -> Result:
    """With the default settings and the checks, but for `store=`."""
    from distributed import Client

    options = {"threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, **options) if workers else nullcontext() as client:
        start, cpu = time.perf_counter(), time.process_time()
        with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
            run = abcg.gibbs(model(groups), seed=1, store=SHARED, client=client, **settings or {})
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        megabytes = peak_megabytes() + sum(client.run(peak_megabytes).values() if client else ())
    found, truth = abcg.summarize(run), exact(groups)
    errors, ratios = abs(found["mean"] - truth["mean"]) / truth["sd"], found["sd"] / truth["sd"]
    estimate = max(float(run["surrogate_error"][name]) for name in SHARED)
    note = f"sds {ratios.min():.2f} to {ratios.max():.2f} of exact; ESS {found['ess'].min():.0f}"
    note += f"; own estimate {estimate:.2f} on {run.attrs['simulations']:,} simulations" * bool(
        estimate
    )
    note += "".join(f"; warning: {text[:80]}" for text in json.loads(run.attrs["warnings"]))
    draws = run["posterior/level"].to_numpy()
    return Result(seconds, cpu, megabytes, errors.max(), found["ess"].min(), note, draws)


def accuracy(groups: str = "100000", likelihood: str | None = None) -> Iterator[Row]:
    found = in_fresh_process(fit, int(groups), 0, {"likelihood": likelihood})
    what = f"{int(groups):,} groups"
    yield Row(f"{what}: worst error of a mean", found.error, "sds", Target.at_most(0.2), found.note)
    yield Row(f"{what}: wall time", found.seconds, "s", Target.at_most(300))
    yield Row(f"{what}: peak memory", found.megabytes, "MB", Target.at_most(4000))


def million(groups: str = "1000000", *workers: str) -> Iterator[Row]:
    """On two workers and then on one."""
    fits = {}
    for count in map(int, workers or "21"):
        found = fits[count] = fit(int(groups), count)
        note = f"{found.error:.2f} sds off; {found.note}; {quantity(found.megabytes, 'MB')} in all"
        target = Target.at_most(1800) if count == 2 else None
        yield Row(f"{int(groups):,} groups, {count} workers", found.seconds, "s", target, note)
    if fits.keys() >= {1, 2}:
        if not np.array_equal(fits[1].draws, fits[2].draws):
            raise RuntimeError("the draws depend on the number of workers")
        yield Row(
            "two workers against one", fits[1].seconds / fits[2].seconds, "×", Target.at_least(1.6)
        )


def against_nuts(groups: str = "10000") -> Iterator[Row]:
    """By CPU time, with warm-up, compiling and checks. Each side keeps 4,000 draws."""
    from abcg.checks.convergence import diagnostics

    ours = in_fresh_process(fit, int(groups))
    theirs = run_script("numpyro", NUTS, "many_groups", {"y": data(int(groups))}, 4000)
    ess = diagnostics(np.array([theirs[name] for name in SHARED], float))[0].min()
    note = f"{ours.least_ess:.0f} in {ours.cpu_seconds:.0f} s against "
    note += f"{ess:.0f} in {theirs['seconds']:.0f} s"
    ratio = ours.least_ess / ours.cpu_seconds / (ess / theirs["seconds"])
    yield Row("effective draws a second, over those of NUTS", ratio, "×", Target.at_least(3), note)


def _read(path: Path) -> tuple[float, float, int]:
    start = time.perf_counter()
    rows = len(abcg.read_frame(path))
    return time.perf_counter() - start, peak_megabytes(), rows


def tables() -> Iterator[Row]:
    """Five million rows of a label, a covariate and a response."""
    frame = table(1_000_000)
    frame = frame.assign(group="g" + frame["group"].astype(str), x=frame.index % ROWS)
    with tempfile.TemporaryDirectory() as folder:
        for form in ("csv", "parquet"):
            getattr(frame, f"to_{form}")(path := Path(folder, f"table.{form}"), index=False)
            seconds, megabytes, rows = in_fresh_process(_read, path)
            note = f"{rows:,} rows in {path.stat().st_size / 1e6:.0f} MB; peak {megabytes:.0f} MB"
            yield Row(f"reading {form}", seconds, "s", note=note)
