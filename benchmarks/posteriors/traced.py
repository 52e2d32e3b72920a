"""The models whose simulator ends in a draw: their exact likelihood, and their emulated one."""

import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.checkout import ROOT
from benchmarks.environments import run_script
from benchmarks.measure import in_fresh_process
from benchmarks.posteriors.fits import TOO_SMALL, fit, fits
from benchmarks.posteriors.references import columns
from benchmarks.posteriors.scoring import score_draws
from benchmarks.posteriors.targets import available, error_of_a_mean, error_of_an_sd, worst
from benchmarks.rows import Row, Target, quantity

NOT_SERIES = ("dyestuff", "schools", "sleepstudy", "radon", "theophylline", "epil")
SEVEN = (*NOT_SERIES, "epidemics")
BUDGET, EFFECTIVE = 1000, 400
DRAWS = (250, 500, 1000, 2000, 4000, 8000, 16_000)  # of a chain, tried in turn
NUTS = Path(__file__).with_name("run_nuts.py")


def exact(*names: str) -> Iterator[Row]:
    """With no budget. The ODE is emulated, unless the machine solves it very quickly."""
    names = yield from available(names or (*SEVEN, "doses"))
    for name, found in fits(names, None, "default").items():
        yield error_of_a_mean(name, None, found, 0.1)
        if all(own.score for own in found):
            yield error_of_an_sd(name, found, 0.1)
            yield worst(f"{name}: CPU time", [own.seconds for own in found], "s")


def emulated(*names: str) -> Iterator[Row]:
    names = yield from available(names or (*NOT_SERIES, "doses"))
    cases = [(name, BUDGET) for name in names]
    for name, budget in cases + [("theophylline", TOO_SMALL)] * ("theophylline" in names):
        found = fits([name], budget, "emulated")[name]
        yield error_of_a_mean(name, budget, found, 0.3)
        if all(own.score for own in found):
            yield error_of_an_sd(name, found)
            yield worst(f"{name}: groups' rms error", [f.score.group_error for f in found], "sds")
            yield worst(f"{name}: CPU time", [own.seconds for own in found], "s")


def against_nuts(*names: str) -> Iterator[Row]:
    """The CPU time of the shortest run, in a fresh process, that gives enough effective draws."""
    names, wins = (yield from available(names or SEVEN)), 0
    for name in names:
        (ours, own), (theirs, other) = (_shortest(partial(f, name)) for f in (_abcg, _nuts))
        wins += ours < theirs and name in SEVEN
        what = f"{name}: time to {EFFECTIVE} effective draws, over that of NUTS"
        yield Row(what, ours / theirs, note=f"{own} against {other}")
    target = Target.at_least(5) if set(SEVEN) <= set(names) else None
    yield Row("models on which abcg is faster", wins, "", target, f"of {len({*names} & {*SEVEN})}")


def _shortest(run: Callable[[int], tuple[float, float]]) -> tuple[float, str]:
    for draws in DRAWS:
        seconds, effective = run(draws)
        if effective >= EFFECTIVE:
            return seconds, f"{quantity(seconds, 's')} (ESS {effective:.0f}, draws={draws})"
    raise RuntimeError(f"{DRAWS[-1]:,} draws gave an effective sample size of {effective:.0f}")


def _abcg(name: str, draws: int) -> tuple[float, float]:
    found = in_fresh_process(partial(fit, draws=draws), name, None, 1, "exact")
    if found.score is None:
        raise RuntimeError(found.warnings[0])
    return found.seconds, found.score.least_ess


def _nuts(name: str, draws: int) -> tuple[float, float]:
    found = run_script("numpyro", NUTS, name, columns(name), draws)
    return float(found["seconds"]), score_draws(name, found, {}).least_ess


def readme() -> Iterator[Row]:
    """The README's first program, up to its fit, in a new interpreter."""
    program = re.search(r"```python\n(.*?\nrun = .*?\n)", (ROOT / "README.md").read_text(), re.S)[1]
    program += "print(run.attrs['likelihood'])"
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True)
    seconds = time.perf_counter() - start
    kinds = printed.splitlines()[-1]
    yield Row("the README's model: wall time, with imports", seconds, "s", Target.at_most(5), kinds)
