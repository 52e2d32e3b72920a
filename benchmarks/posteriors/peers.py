"""sbi's sequential NPE and NLE on three of the models, with the same 20,000 groups of data."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.environments import interpreter, pins, run_script
from benchmarks.posteriors import kept
from benchmarks.posteriors.references import columns, reference
from benchmarks.posteriors.scoring import Score, score_draws
from benchmarks.rows import Row, quantity

BUDGET = 20_000
# sbi learns all parameters at once, so these three, which have few, suit it best.
NAMES = ("dyestuff", "schools", "theophylline")
SCRIPT = Path(__file__).with_name("run_sbi.py")


def fit(name: str, method: str) -> tuple[Score, float]:
    draws = run_script("sbi", SCRIPT, name, columns(name), method, BUDGET)
    return score_draws(name, draws, {}), float(draws["seconds"])


def run(*names: str) -> Iterator[Row]:
    interpreter("sbi")
    cases = [(name, method) for name in names or NAMES for method in ("NPE", "NLE")]
    for name, _ in cases:
        reference(name)
    files = [*kept.siblings("run_sbi", "peers", "tables", "exact", "scoring"), pins("sbi")]
    for (name, method), (score, seconds) in zip(
        cases, kept.results(fit, cases, files), strict=True
    ):
        note = (
            f"{score.worst_parameter}; an sd is {quantity(score.worst_sd_ratio)} × exact "
            f"({score.worst_sd_parameter}); groups {quantity(score.group_error, 'sds')} off, with "
            f"sds {quantity(score.group_sd_ratio)} × exact; {quantity(seconds, 's')}"
        )
        what = f"{name}, sbi's sequential {method}: worst error of a mean"
        yield Row(what, score.worst_error, "sds", note=note)
