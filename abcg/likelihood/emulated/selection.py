"""Model selection for a surface: its link and its Gaussian processes, on a validation set."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.graph.support import Support
from abcg.graph.values import Array
from abcg.likelihood.emulated.discrepancy import Discrepancy
from abcg.likelihood.emulated.link import Link
from abcg.likelihood.emulated.records import Records, Rows, predict
from abcg.likelihood.emulated.surface import Coordinates, Processes, Surface, SurfaceFitter

# The knees of two inverse sinh links, as shares of a large value of the number. The first link is
# nearly linear near the data, and the second nearly a logarithm.
KNEES = {"linear": 1.0, "compressed": 0.03}
# By the support that the noise needs of a number, the limits that its surface is kept within.
LIMITS = {"positive": (1e-300, np.inf), "unit": (1e-300, 1 - 1e-16)}
NO_DISCREPANCY = 1e-8  # below which one surface is no better than another


class _SurfaceForm(NamedTuple):
    """All that a surface is chosen by, and is fitted again from."""

    link_name: str
    link: Link
    coordinates: Coordinates
    processes: Processes


class SurfaceSelection:
    """Chooses the surface of one number, the one at ``index`` in each row, from round to round.

    ``support`` is what the noise needs of that number, such as "positive".
    """

    def __init__(self, rows: Rows, index: int, support: str) -> None:
        self.rows = rows
        self.index = index
        self.support = support
        self._fitters: dict[str, SurfaceFitter] = {}  # by the name of the link
        self._chosen: _SurfaceForm | None = None
        self._rounds = 0

    @property
    def link(self) -> Link:
        """The link that was last chosen."""
        assert self._chosen is not None
        return self._chosen.link

    def select(
        self,
        rng: np.random.Generator,
        coordinates: Coordinates,
        discrepancy: Discrepancy,
        held_out: Array,
    ) -> Array:
        """Choose a surface, and return its number (n, rows) in the ``held_out`` records."""
        self._rounds += 1
        validation = discrepancy.records.where(held_out)
        training = validation if held_out.all() else discrepancy.records.where(~held_out)
        training = training.of_number(self.index)
        links = self._allowed_links(discrepancy)
        wanted = self._allowed_processes(training)
        numbers = validation.numbers.copy()
        trials = []
        for name in self._links_to_try(list(links)):
            fitter = self._fitters.setdefault(name, SurfaceFitter(self.rows))
            surfaces = fitter.fit(rng, links[name], coordinates, training, wanted, tune=True)
            for processes, surface in zip(wanted, surfaces, strict=True):
                emulated = predict(surface, self.rows, validation)
                numbers[..., self.index] = emulated
                # In logarithms, so that a few remote simulations do not decide.
                loss = np.log(discrepancy(held_out, numbers) + NO_DISCREPANCY).mean()
                form = _SurfaceForm(name, links[name], coordinates, processes)
                trials.append((loss, form, emulated))
        _, self._chosen, emulated = min(trials, key=lambda trial: trial[0])
        return emulated

    def refit(self, rng: np.random.Generator, records: Records) -> Surface:
        """Fit the surface that was chosen to these records, with its kernels as they are."""
        assert self._chosen is not None
        name, link, coordinates, processes = self._chosen
        records = records.of_number(self.index)
        return self._fitters[name].fit(rng, link, coordinates, records, [processes], tune=False)[0]

    def _links_to_try(self, names: Sequence[str]) -> Sequence[str]:
        """List every link at first; later, to save time, the last choice and one other in turn."""
        if self._chosen is None or self._chosen.link_name not in names:
            return names
        others = [name for name in names if name != self._chosen.link_name]
        return [self._chosen.link_name, others[self._rounds % len(others)]]

    def _allowed_links(self, discrepancy: Discrepancy) -> dict[str, Link]:
        """Return the links that the number's values allow, by name."""
        numbers = discrepancy.records.numbers[..., self.index]
        limits = LIMITS.get(self.support)
        large = np.nanquantile(np.abs(numbers[discrepancy.best_fitting()]), 0.9) or 1.0
        links = {name: Link("asinh", share * large, limits) for name, share in KNEES.items()}
        seen = Support(numbers.ravel())
        if seen.positive:
            links["log"] = Link("log", limits=limits)
            if self.support == "unit" and seen.open_unit:
                links["logit"] = Link("logit", limits=limits)
        return links

    def _allowed_processes(self, training: Records) -> list[Processes]:
        """List the surfaces that there are enough simulations for.

        A local process needs enough of each pattern for a plane, and one more. Alone, it also needs
        every pattern to have been simulated.
        """
        patterns = self.rows.patterns_with_data
        if len(training.groups) < (2 + training.parents.shape[1]) * len(patterns):
            return ["pooled"]
        if patterns <= training.by_pattern(self.rows).keys():
            return ["pooled", "both", "local"]
        return ["pooled", "both"]
