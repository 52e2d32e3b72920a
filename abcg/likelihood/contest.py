"""Choose the simplest density that fits a response, on simulations that it was not fitted to.

A network replaces the linear model only if it is clearly better. The same goes for a network that
remembers earlier rows, and for one with a learned shape; each round doubts one of those two.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.cases import Cases
from abcg.likelihood.learned import Density
from abcg.likelihood.lesson import Response
from abcg.likelihood.linear import Count, Dictionary, Normal
from abcg.likelihood.scale import Scale

HELD_OUT = 5  # one simulation in so many judges
CASES_TO_CHOOSE, CASES_TO_JUDGE = 6000, 30_000  # more would only cost time
FEWEST_FOR_A_NETWORK = 100  # cases
CLEARLY, LEAST_GAIN = 2.0, 0.002  # standard errors, and nats a row
FAR_CASES = 0.002  # a share of cases beyond the knee that could decide a contest
WILDEST = 10.0  # nats by which one row may count for a density
# Steps of training grow with the root of the number of cases, between these limits.
TRIAL_STEPS, FINAL_STEPS = (4, 200, 1200), (16, 400, 10_000)


class Form(NamedTuple):
    """What a response was last found to need."""

    warp: str = ""
    remembers: bool = True
    shaped: bool = True


@dataclass(frozen=True, eq=False)
class Winner:
    """``linear`` is the best linear model, and is the ``density`` unless a network beat it."""

    response: Response
    form: Form
    scale: Scale
    linear: Normal | Count
    density: Density

    @property
    def is_network(self) -> bool:
        return self.density is not self.linear

    def refit(self, rng: np.random.Generator, cases: Cases, effort: float) -> Density:
        """The same kind of density on these cases, with a share of the final ``effort``."""
        if not self.is_network:
            return self.linear.completed(cases).refit(cases)
        steps = int(effort * _steps(cases, *FINAL_STEPS))
        return _network(rng, self.response, self.scale, cases, self.form, steps)


def contest(
    rng: np.random.Generator, response: Response, covariates: int, form: Form, turn: int
) -> Winner:
    """The first ``covariates`` features of a case are its own covariates."""
    cases = response.simulated
    held_out = (rng.permutation(len(cases.inputs)) % HELD_OUT == 0)[cases.owner]
    if held_out.all() or not held_out.any():
        held_out = np.arange(len(held_out)) % HELD_OUT == 0
    taught, judged = cases.where(~held_out), _some(rng, cases.where(held_out), CASES_TO_JUDGE)

    def marks(density: Density) -> Array:
        return np.nan_to_num(density.bind(judged)(cases.inputs[None])[0], nan=-1e9, neginf=-1e9)

    few = _some(rng, taught, CASES_TO_CHOOSE)
    lines = list(_linear(response, Dictionary(few, cases.inputs.shape[1] // 2, covariates), few))
    marked = [marks(line) for line in lines]
    top = np.max(marked, axis=0)
    order = np.argsort([np.minimum(top - own, WILDEST).mean() for own in marked], kind="stable")
    ranked = [lines[i] for i in order]
    warp = next(line.scale.warp for line in ranked if isinstance(line, Normal))
    scale = next(own for own in response.scales if own.step or own.warp == warp)
    form = form._replace(warp=scale.warp, remembers=form.remembers and bool(response.past))
    best = ranked[0] if len(few.y) == len(taught.y) else ranked[0].refit(taught)

    if len(taught.y) >= FEWEST_FOR_A_NETWORK:
        train = partial(_network, rng, response, scale, taught, steps=_steps(taught, *TRIAL_STEPS))
        network, to_beat = train(form), marks(best)
        own = marks(network)
        doubted = "remembers" if turn % 2 and response.past else "shaped"
        needed = getattr(form, doubted)
        if not needed or _gain(own, to_beat, judged) > 0:
            other_form = form._replace(**{doubted: not needed})  # type: ignore[arg-type]
            other = train(other_form)
            with_it, without = (own, marks(other)) if needed else (marks(other), own)
            if (_gain(with_it, without, judged) > 0) != needed:
                network, form, own = other, other_form, without if needed else with_it
        if _gain(own, to_beat, judged) > 0:
            return Winner(response, form, scale, best, network)
    best = best.refit(cases)
    return Winner(response, form, scale, best, best)


def _linear(response: Response, terms: Dictionary, cases: Cases) -> Iterator[Normal | Count]:
    for scale in response.scales:
        yield Normal.fit(terms, scale, cases)
        # Under a vague prior, a line that holds everywhere would be bent by the scale's knee.
        if np.mean(np.abs(scale.point(cases.y)) > scale.knee) > FAR_CASES:
            yield Normal.fit(terms, replace(scale, knee=np.inf), cases)
    both = (response.simulated, response.observed)
    if response.scales[0].step != 1 or any(((c.y < 0) | (c.y % 1 > 0)).any() for c in both):
        return
    largest, highest = 10 + 10 * response.observed.y.max(), max(c.y.max() for c in both)
    if highest > 1:
        yield Count.fit(terms, cases, largest)
    if highest <= response.scales[0].highest < np.inf:
        yield Count.fit(terms, cases, largest, trials=highest)
    for column in range(cases.counts.shape[1]):
        if all((c.y <= c.counts[:, column]).all() for c in both):
            yield Count.fit(terms, cases, largest, column=column)


def _network(
    rng: np.random.Generator, response: Response, scale: Scale, cases: Cases, form: Form, steps: int
) -> Density:
    from abcg.likelihood.network import train  # JAX takes seconds to import

    return train(rng, scale, cases, response.past, form.remembers, form.shaped, steps)


def _gain(ours: Array, theirs: Array, cases: Cases) -> float:
    """By how much the first marks are better, beyond chance and beyond what would matter."""
    gain = (ours - theirs).clip(-WILDEST, WILDEST)
    by_simulation = np.bincount(cases.owner, gain - gain.mean())
    return gain.mean() - max(CLEARLY * np.linalg.norm(by_simulation) / len(gain), LEAST_GAIN)


def _steps(cases: Cases, rate: int, least: int, most: int) -> int:
    return int(np.clip(rate * len(cases.y) ** 0.5, least, most))


def _some(rng: np.random.Generator, cases: Cases, most: int) -> Cases:
    count = len(cases.y)
    return cases if count <= most else cases.where(np.sort(rng.choice(count, most, replace=False)))
