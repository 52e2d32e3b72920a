"""The fits of the ten models, held to their targets. A figure is the worst of three seeds."""

import math
from collections.abc import Iterator, Sequence

from benchmarks.posteriors import peers, sbibm, scoring
from benchmarks.posteriors.fits import FULL, SEEDS, SMALL, TOO_SMALL, Fit, fits, some_fits
from benchmarks.posteriors.models import MODELS
from benchmarks.posteriors.references import reference
from benchmarks.rows import Row, Skip, Target, quantity

FAR_OFF = 0.75


def everything() -> Iterator[Row]:
    parts = (full_budget, small_budget, too_small_a_budget, warnings, more_groups)
    for part in (*parts, peers.run, sbibm.run):
        try:
            yield from part()
        except Skip as reason:
            yield Row(f"{part.__module__}.{part.__name__}", math.nan, note=f"skipped: {reason}")


def full_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    for name, found in fits(names, FULL).items():
        mean, sd = scoring.tolerances(name)
        yield _error_of_a_mean(name, FULL, found, mean)
        if not all(fit.score for fit in found):
            continue
        scores = [fit.score for fit in found]
        yield _off(
            f"{name}: worst error of an sd",
            [s.worst_sd_ratio for s in scores],
            sd,
            [s.worst_sd_parameter for s in scores],
        )
        errors = [s.group_error for s in scores]
        yield _worst(f"{name}: groups' rms error", errors, "sds", scoring.GROUP_ERROR)
        ratios = [s.group_sd_ratio for s in scores]
        yield _off(f"{name}: error of the groups' mean sd", ratios, scoring.GROUP_SD)
        ess, enough = [s.least_ess for s in scores], Target.at_least(scoring.LEAST_ESS)
        yield Row(f"{name}: effective draws", min(ess), "", enough, _listed(ess))
        yield _worst(f"{name}: CPU time", [fit.seconds for fit in found], "s", 120)
        yield _worst(f"{name}: peak memory", [fit.megabytes for fit in found], "MB", 2000)


def small_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    found = fits(names, SMALL)
    yield from (_error_of_a_mean(name, SMALL, own) for name, own in found.items())
    near = [[fit.error <= FAR_OFF for fit in own] for own in found.values()]
    yield Row(
        f"budget {SMALL:,}: models with every mean within {FAR_OFF} sds, in all seeds",
        sum(map(all, near)),
        "",
        Target.at_least(8) if len(found) == len(MODELS) else None,
        f"of {len(found)}; by seed {_listed([sum(seed) for seed in zip(*near, strict=True)])}",
    )


def too_small_a_budget(*names: str) -> Iterator[Row]:
    names = yield from available(names)
    for name, found in fits(names, TOO_SMALL).items():
        yield _error_of_a_mean(name, TOO_SMALL, found)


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
    yield _share(f"fits with a mean over {FAR_OFF} sds off that do not warn", silent, wrong, 0)
    sound = [
        k
        for k, fit in every.items()
        if fit.score.accurate and fit.score.least_ess >= scoring.LEAST_ESS
    ]
    yield _share(
        "fits within the targets that warn", [k for k in sound if every[k].warnings], sound, 10
    )


def more_groups() -> Iterator[Row]:
    few, many = some_fits([("gk", FULL, 1), ("gk", FULL, 1, 500)])
    if refusals := [text for text in few.warnings + many.warnings if text.startswith("refused")]:
        raise RuntimeError(refusals[0])
    note = f"{quantity(few.seconds)} to {quantity(many.seconds, 's')}"
    note += f"; {quantity(many.megabytes, 'MB')} with 500"
    yield Row(
        "gk, 50 to 500 groups: time", many.seconds / few.seconds, "×", Target.at_most(12), note
    )


def available(names: Sequence[str]) -> Iterator[Row]:
    """Yield a row for each model that lacks its data or its reference, and return the others."""
    if unknown := set(names) - MODELS.keys():
        raise Skip(f"no model is named {min(unknown)}; choose from {', '.join(MODELS)}")
    available = []
    for name in names or MODELS:
        try:
            reference(name)
            available.append(name)
        except Skip as reason:
            yield Row(name, math.nan, note=f"skipped: {reason}")
    return available


def _error_of_a_mean(name: str, budget: int, found: list[Fit], bound: float | None = None) -> Row:
    def described(fit: Fit) -> str:
        if fit.score is None:
            return fit.warnings[0][:80]
        said = f"own estimate {fit.estimate:.2f}" + (", warned" if fit.warnings else "")
        return f"{fit.error:.2f} ({fit.score.worst_parameter}; {said})"

    what, target = (
        f"{name}, budget {budget:,}: worst error of a mean",
        bound and Target.at_most(bound),
    )
    return Row(
        what, max(fit.error for fit in found), "sds", target, ", ".join(map(described, found))
    )


def _worst(what: str, values: list[float], unit: str, bound: float) -> Row:
    return Row(what, max(values), unit, Target.at_most(bound), _listed(values))


def _off(what: str, ratios: list[float], bound: float, parameters: Sequence[str] = ()) -> Row:
    note = f"{_listed(ratios)} × exact" + (f" ({', '.join(parameters)})" if parameters else "")
    return Row(what, 100 * max(abs(r - 1) for r in ratios), "%", Target.at_most(100 * bound), note)


def _share(what: str, some: list[str], every: list[str], bound: float) -> Row:
    if not every:
        return Row(what, math.nan, note="there was no such fit")
    note = ": ".join(filter(None, [f"{len(some)} of {len(every)}", ", ".join(some)]))
    return Row(what, 100 * len(some) / len(every), "%", Target.at_most(bound), note)


def _listed(values: Sequence[float]) -> str:
    return ", ".join(map(quantity, values))
