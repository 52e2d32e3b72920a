"""The fits of the ten models, held to their targets. A figure is the worst of three seeds."""

import math
from collections.abc import Iterator, Sequence

from benchmarks.posteriors import peers, sbibm, scoring
from benchmarks.posteriors.fits import FULL, SEEDS, SMALL, TOO_SMALL, Fit, fits, some_fits
from benchmarks.posteriors.models import EVERY_MODEL, MODELS
from benchmarks.posteriors.references import reference
from benchmarks.rows import Row, Skip, Target, quantity

FAR_OFF = 0.75


def everything() -> Iterator[Row]:
    parts = (full_budget, quarter_budget, small_budget, too_small_a_budget, warnings, more_groups)
    for part in (*parts, peers.run, sbibm.run):
        try:
            yield from part()
        except Skip as reason:
            yield Row(f"{part.__module__}.{part.__name__}", math.nan, note=f"skipped: {reason}")


def full_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    for name, found in fits(names, FULL).items():
        sd = scoring.tolerances(name)[1]
        yield error_of_a_mean(name, FULL, found, 0.25)
        if not all(fit.score for fit in found):
            continue
        scores = [fit.score for fit in found]
        yield error_of_an_sd(name, found, sd)
        errors = [s.group_error for s in scores]
        yield worst(f"{name}: groups' rms error", errors, "sds", scoring.GROUP_ERROR)
        ratios = [s.group_sd_ratio for s in scores]
        yield _off(f"{name}: error of the groups' mean sd", ratios, scoring.GROUP_SD)
        ess, enough = [s.least_ess for s in scores], Target.at_least(scoring.LEAST_ESS)
        yield Row(f"{name}: effective draws", min(ess), "", enough, listed(ess))
        yield worst(f"{name}: CPU time", [fit.seconds for fit in found], "s", 120)
        yield worst(f"{name}: peak memory", [fit.megabytes for fit in found], "MB", 2000)


def quarter_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    for name, found in fits(names, FULL // 4).items():
        yield error_of_a_mean(name, FULL // 4, found, 0.4)


def small_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    found = fits(names, SMALL)
    yield from (error_of_a_mean(name, SMALL, own) for name, own in found.items())
    near = [[fit.error <= FAR_OFF for fit in own] for own in found.values()]
    yield Row(
        f"budget {SMALL:,}: models with every mean within {FAR_OFF} sds, in all seeds",
        sum(map(all, near)),
        "",
        Target.at_least(8) if len(found) == len(MODELS) else None,
        f"of {len(found)}; by seed {listed([sum(seed) for seed in zip(*near, strict=True)])}",
    )


def too_small_a_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    for name, found in fits(names, TOO_SMALL).items():
        yield error_of_a_mean(name, TOO_SMALL, found)


def warnings(*names: str) -> Iterator[Row]:
    """Over the fits of all three budgets. A refusal is no fit, and any warning counts."""
    names = yield from available(names)
    every = {
        f"{name} ({budget:,}, seed {seed})": fit
        for budget in (FULL, SMALL, TOO_SMALL)
        for name, found in fits(names, budget).items()
        for seed, fit in zip(SEEDS, found, strict=True)
        if fit.score
    }
    wrong = [k for k, fit in every.items() if max(fit.error, fit.score.group_error) > FAR_OFF]
    silent = [k for k in wrong if not every[k].warnings]
    yield share(f"fits with a mean over {FAR_OFF} sds off that do not warn", silent, wrong, 0)
    sound = [
        k
        for k, fit in every.items()
        if fit.score.accurate and fit.score.least_ess >= scoring.LEAST_ESS
    ]
    yield share(
        "fits within the targets that warn", [k for k in sound if every[k].warnings], sound, 10
    )


def more_groups() -> Iterator[Row]:
    few, many = some_fits([("gk", FULL, 1), ("gk", FULL, 1, "learned", 500)])
    if refusals := [text for text in few.warnings + many.warnings if text.startswith("refused")]:
        raise RuntimeError(refusals[0])
    note = f"{quantity(few.seconds)} to {quantity(many.seconds, 's')}"
    note += f"; {quantity(many.megabytes, 'MB')} with 500"
    yield Row(
        "gk, 50 to 500 groups: time", many.seconds / few.seconds, "×", Target.at_most(12), note
    )


def available(names: Sequence[str]) -> Iterator[Row]:
    """Yield a row for each model that lacks its data or its reference, and return the others."""
    if unknown := set(names) - EVERY_MODEL.keys():
        raise Skip(f"no model is named {min(unknown)}; choose from {', '.join(EVERY_MODEL)}")
    available = []
    for name in names or MODELS:
        try:
            reference(name)
            available.append(name)
        except Skip as reason:
            yield Row(name, math.nan, note=f"skipped: {reason}")
    return available


def error_of_a_mean(
    name: str, budget: int | None, found: list[Fit], bound: float | None = None
) -> Row:
    def described(fit: Fit) -> str:
        if fit.score is None:
            return fit.warnings[0][:80]
        said = f"own estimate {fit.estimate:.2f}" + (", warned" if fit.warnings else "")
        return f"{fit.error:.2f} ({fit.score.worst_parameter}; {said})"

    what = f"{name}, {f'budget {budget:,}' if budget else 'no budget'}: worst error of a mean"
    note = ", ".join(map(described, found))
    return Row(what, max(fit.error for fit in found), "sds", bound and Target.at_most(bound), note)


def error_of_an_sd(name: str, found: list[Fit], bound: float | None = None) -> Row:
    ratios = [fit.score.worst_sd_ratio for fit in found]
    parameters = [fit.score.worst_sd_parameter for fit in found]
    return _off(f"{name}: worst error of an sd", ratios, bound, parameters)


def worst(what: str, values: list[float], unit: str, bound: float | None = None) -> Row:
    return Row(what, max(values), unit, bound and Target.at_most(bound), listed(values))


def _off(
    what: str, ratios: list[float], bound: float | None, parameters: Sequence[str] = ()
) -> Row:
    note = f"{listed(ratios)} × exact" + (f" ({', '.join(parameters)})" if parameters else "")
    target = bound and Target.at_most(100 * bound)
    return Row(what, 100 * max(abs(r - 1) for r in ratios), "%", target, note)


def share(what: str, some: list[str], every: list[str], bound: float) -> Row:
    if not every:
        return Row(what, math.nan, note="there was no such fit")
    note = ": ".join(filter(None, [f"{len(some)} of {len(every)}", ", ".join(some)]))
    return Row(what, 100 * len(some) / len(every), "%", Target.at_most(bound), note)


def listed(values: Sequence[float]) -> str:
    return ", ".join(map(quantity, values))
