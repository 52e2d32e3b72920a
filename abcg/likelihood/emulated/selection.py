"""Model selection for a surface: its link and its Gaussian processes, on a validation set."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from abcg.graph.node import Array
from abcg.graph.support import Support
from abcg.likelihood.emulated.discrepancy import Discrepancy
from abcg.likelihood.emulated.records import Link, Records, Rows, predict
from abcg.likelihood.emulated.surface import Coordinates, Surface, SurfaceFitter

KNEES = {"linear": 1.0, "compressed": 0.03}  # of the inverse sinh, as shares of a large number
LIMITS = {"positive": (1e-300, np.inf), "unit": (1e-300, 1 - 1e-16)}


class SurfaceSelection:
    """For the number ``k`` of each row, from round to round."""

    def __init__(self, rows: Rows, k: int, support: str) -> None:
        self.rows, self.k, self.support = rows, k, support
        self.fitters: dict[str, SurfaceFitter] = defaultdict(lambda: SurfaceFitter(rows))
        self.scale, self.stages, self.turn = "", "", 0

    def select(
        self,
        rng: np.random.Generator,
        coordinates: Coordinates,
        discrepancy: Discrepancy,
        held_out: Array,
    ) -> Array:
        """Choose a surface, and return what it gives for the records that are ``held_out``.

        The first round tries every link. Later ones try the last choice, and one other in turn.
        """
        self.coordinates, self.links = coordinates, self._links(discrepancy)
        validation = discrepancy.records.where(held_out)
        training = validation if held_out.all() else discrepancy.records.where(~held_out)
        scales, self.turn = list(self.links), self.turn + 1
        if self.scale in scales:
            scales.remove(self.scale)
            scales = [self.scale, scales[self.turn % len(scales)]]
        found, numbers, stages = {}, validation.numbers.copy(), self._stages(training)
        for scale in scales:
            surfaces = self._fit(rng, scale, training, stages, tune=True)
            for name, surface in zip(stages, surfaces, strict=True):
                numbers[..., self.k] = emulated = predict(
                    surface.bind(self.rows), self.rows, validation
                )
                # In logarithms, so that a few remote simulations do not decide.
                found[scale, name] = np.log(discrepancy(held_out, numbers) + 1e-8).mean(), emulated
        self.scale, self.stages = min(found, key=lambda choice: found[choice][0])
        return found[self.scale, self.stages][1]

    def refit(self, rng: np.random.Generator, records: Records) -> Surface:
        """The surface that was chosen, with its kernels as they are."""
        return self._fit(rng, self.scale, records, [self.stages], tune=False)[0]

    def _fit(
        self,
        rng: np.random.Generator,
        scale: str,
        records: Records,
        stages: Sequence[str],
        tune: bool,
    ) -> list[Surface]:
        own = records.of_number(self.k)
        return self.fitters[scale].fit(rng, self.links[scale], self.coordinates, own, stages, tune)

    def _links(self, discrepancy: Discrepancy) -> dict[str, Link]:
        """Those that the number's values allow."""
        numbers, limits = discrepancy.records.numbers[..., self.k], LIMITS.get(self.support)
        large = np.nanquantile(np.abs(numbers[discrepancy.best_fitting()]), 0.9) or 1.0
        links = {name: Link("asinh", share * large, limits) for name, share in KNEES.items()}
        seen = Support(numbers.ravel())
        if seen.positive:
            links["log"] = Link("log", limits=limits)
            if self.support == "unit" and seen.open_unit:
                links["logit"] = Link("logit", limits=limits)
        return links

    def _stages(self, training: Records) -> list[str]:
        """A local process needs enough simulations of a pattern for a plane, and one more."""
        patterns = {self.rows.patterns[group] for group in self.rows.owner}
        if len(training.groups) < (2 + training.parents.shape[1]) * len(patterns):
            return ["pooled"]
        everywhere = patterns <= training.by_pattern(self.rows).keys()
        return ["pooled", "both", *["local"] * everywhere]
