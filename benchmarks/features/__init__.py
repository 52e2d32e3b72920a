"""Every feature through Python, the command and a study, on a small input and a larger one.

`recipes.py` has a record for each feature, `models.py` and `data.py` have what it works on, and
`process_tree.py` measures it. The rows are ratios of CPU time. The seconds themselves are also
printed at the end, as the table of docs/performance.md.
"""

import json
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.features.data import TABLES
from benchmarks.features.process_tree import Cost, cost_of
from benchmarks.features.recipes import ROUTES, Feature, features
from benchmarks.rows import Row, Target, quantity

SMALL, LARGE = SCALES = (1, 10)
LINEAR = Target.at_most(LARGE / SMALL)

Costs = dict[tuple[str, int], Cost]  # of one feature, by route and scale


class Workspace:
    """A user's folder, in which features are taken through one route at one scale."""

    def __init__(self, folder: Path, route: str, scale: int) -> None:
        self.folder = folder
        self.route = route
        self.features = features(scale)
        self.costs: dict[str, Cost] = {}
        folder.mkdir()
        shutil.copy(Path(__file__).with_name("models.py"), folder)
        for table in TABLES:
            frame = table(np.random.default_rng(1), scale)
            frame.to_csv(folder / f"{table.__name__}.csv", index=False)

    def cost(self, name: str) -> Cost | None:
        """Run a feature, after any that it starts from. None if the route does not offer it."""
        feature = self.features[name]
        if name not in self.costs and feature.has_route(self.route):
            if feature.after:
                self.cost(feature.after)
            self.costs[name] = cost_of(self._commands(feature), self.folder)
        return self.costs.get(name)

    def _commands(self, feature: Feature) -> list[list[str]]:
        abcg = [sys.executable, "-m", "abcg"]
        if self.route == "Python":
            return [[sys.executable, "-c", f"import abcg, models\n{feature.python}"]]
        if self.route == "command":
            return [abcg + shlex.split(arguments) for arguments in feature.commands]
        # A study with the name of an earlier one finds that one's run, as after an edit.
        file = self.folder / f"{'_'.join(feature.studies)}.yaml"
        file.write_text(json.dumps({"studies": feature.studies}, indent=2))
        return [[*abcg, "study", file.name, "--cores", "2"]]


def ratios(name: str, costs: Costs) -> Iterator[Row]:
    """Report each route's growth, and how much more than Python the others cost."""
    for route in ROUTES:
        if (route, SMALL) not in costs:
            continue
        small, large = costs[route, SMALL], costs[route, LARGE]
        note = (
            f"CPU {quantity(small.cpu)} and {quantity(large.cpu, 's')}; "
            f"wall {quantity(small.wall)} and {quantity(large.wall, 's')}; "
            f"largest process {quantity(small.megabytes)} and {quantity(large.megabytes, 'MB')}"
        )
        what = f"`{name}`, {route}"
        yield Row(f"{what}: large over small", large.cpu / small.cpu, target=LINEAR, note=note)
        if route != "Python":
            over = [costs[route, scale].cpu / costs["Python", scale].cpu for scale in SCALES]
            note = f"small {quantity(over[0], '×')}, large {quantity(over[1], '×')}"
            yield Row(f"{what}: over Python, at worst", max(over), note=note)


def seconds_table(measured: dict[str, Costs]) -> str:
    """Return the CPU seconds in Markdown, with a row for each feature."""
    cells = [(route, scale) for route in ROUTES for scale in SCALES]
    headers = [route if scale == SMALL else f"× {scale}" for route, scale in cells]
    lines = [["feature", *headers, "MB"], ["---"] * (len(cells) + 2)]
    for name, costs in measured.items():
        seconds = [f"{costs[cell].cpu:.1f}" if cell in costs else "" for cell in cells]
        memory = max(cost.megabytes for cost in costs.values())
        lines.append([f"`{name}`", *seconds, f"{round(memory, -1):,.0f}"])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def run(*names: str) -> Iterator[Row]:
    """Measure the features that are named, or else all."""
    known = features(SMALL)
    if unknown := set(names) - set(known):
        raise ValueError(f"no feature is named {min(unknown)!r}; choose from {', '.join(known)}")
    measured: dict[str, Costs] = {}
    with tempfile.TemporaryDirectory(prefix="abcg-bench-") as root:
        workspaces = {
            (route, scale): Workspace(Path(root, f"{route}-{scale}"), route, scale)
            for route in ROUTES
            for scale in SCALES
        }
        for name in names or known:
            costs = {cell: workspace.cost(name) for cell, workspace in workspaces.items()}
            measured[name] = {cell: cost for cell, cost in costs.items() if cost}
            yield from ratios(name, measured[name])
    print(f"\n{seconds_table(measured)}", flush=True)
