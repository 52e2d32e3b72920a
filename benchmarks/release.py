"""The workflow against release 1.0.0, built beside it, on the runs that both have."""

from collections.abc import Iterator

import yaml

from benchmarks.checkout import fresh_checkout
from benchmarks.rows import Row, Target, quantity
from benchmarks.workflow import CORES

RELEASE = "d199f8c"
EXPERIMENTS = "normal gk heat heat_sweep ma2_toy ma2_flux mixture efficiency scaling"
# A tenth of the runs of config/full.yaml, and of the length of its longest chains. A tenth of
# the scaling experiment would be less than one run, so it is left out.
A_TENTH = {
    "experiments": EXPERIMENTS.split()[:-1],
    "runs": 10,
    "normal": {"comparison": {"runs": 1}},
    "heat_sweep": {"scripts": {"repeats": 10}, "text": {"solves": 800_000, "repeats": 10}},
    "efficiency": {"runs": 1},
}


def both(config: dict, target: str = "") -> Iterator[tuple[float, float]]:
    """The wall time and the runs' own time, of the release and then of the present code."""
    without_surrogate = config.get("efficiency", {}) | {"surrogate_budgets": []}
    for commit, own in ((RELEASE, config), (None, config | {"efficiency": without_surrogate})):
        with fresh_checkout(commit) as checkout:
            (checkout.folder / "config/shared.yaml").write_text(yaml.safe_dump(own))
            yield checkout.make_paper("shared", CORES, target).seconds, sum(checkout.run_seconds())


def row(what: str, then: float, now: float, target: Target | None = None) -> Row:
    note = f"{quantity(now)} against {quantity(then, 's')}"
    return Row(f"{what}, over that of release 1.0.0", now / then, target=target, note=note)


def default() -> Iterator[Row]:
    wall, runs = zip(*both({"experiments": EXPERIMENTS.split()}), strict=True)
    yield row("the default configuration, nothing cached: wall time", *wall, Target.at_most(0.6))
    yield row("its runs' own time", *runs)


def full() -> Iterator[Row]:
    _, runs = zip(*both(A_TENTH, "sample_all"), strict=True)
    yield row("a tenth of the full configuration: its runs' own time", *runs, Target.at_most(0.5))
