"""The learned likelihood on one small model of each kind, against its posterior on a grid."""

from collections.abc import Iterator

from benchmarks.posteriors.fits import measured
from benchmarks.posteriors.kinds import KINDS
from benchmarks.rows import Row, Target, quantity

BUDGET = 5000


def run(*names: str) -> Iterator[Row]:
    for name in names or KINDS:
        model, exact = KINDS[name]()
        found, fit = measured(model, budget=BUDGET, likelihood="learned", seed=1)
        if found is None:
            raise RuntimeError(fit.warnings[0])
        draws = found["posterior"]
        errors = [abs(float(draws[n].mean()) - mean) / sd for n, (mean, sd) in exact.items()]
        ratios = [float(draws[n].std()) / sd for n, (_, sd) in exact.items()]
        note = f"sds {', '.join(map(quantity, ratios))} × exact; {fit}"
        yield Row(f"{name}: worst error of a mean", max(errors), "sds", Target.at_most(0.3), note)
