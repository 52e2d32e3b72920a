"""A first and cheap test of whether a simulator is linear in its noise, and under which links.

It gives the function only ordinary noise. Most functions fail here, and so never get the very large
draws of a confirmation, on which a solver might run for ever.
"""

from dataclasses import dataclass

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.links import LINKS, ValueLinks
from abcg.likelihood.exact.linear.noise_map import NoiseMap
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function


@dataclass(frozen=True)
class Linearity:
    """How closely a result must agree with the sum of its parts."""

    relative: float = 1e-6  # of the sizes of those parts
    rounding: float = 1e-11  # of the size of the mean, whose rounding the parts carry

    def tolerance(self, parts: Array, mean_magnitude: Array) -> Array:
        """The error that is allowed, given those two sizes."""
        return self.relative * parts + self.rounding * mean_magnitude


LINEARITY = Linearity()
MIXTURE = np.array([1.3, -0.8])  # the weights with which two probes are added


class NotLinear(Untraceable):
    """A refusal because the data are not a linear function of normal draws."""

    @classmethod
    def of(cls, noise_map: NoiseMap) -> "NotLinear":
        """The refusal of this function."""
        function = describe_function(noise_map.rectangle.node)
        return cls(f"{function} is not linear in its normal draws, at some of their values")


def find_links(rng: np.random.Generator, noise_map: NoiseMap, values: Values) -> tuple[str, ...]:
    """For each response, the first link under which the noise adds up at these draws."""
    node = noise_map.rectangle.node
    if not noise_map.width:
        raise NotLinear.of(noise_map)
    results = _on_a_mixture(rng, noise_map, values)
    if not np.isfinite(results).all(axis=1).any():
        raise Inconclusive(f"{describe_function(node)} gave no finite simulation")
    links = []
    for response in range(node.shape[0] if node.has_response_axis else 1):
        of_response = results[..., noise_map.response == response]
        link = next((name for name in LINKS if _adds_up(name, of_response)), None)
        if link is None:
            raise NotLinear.of(noise_map)
        links.append(link)
    return tuple(links)


def require_additive(
    rng: np.random.Generator, noise_map: NoiseMap, links: ValueLinks, values: Values
) -> None:
    """Raise ``NotLinear`` if, under these links, the noise fails to add up at any of the draws."""
    agrees, shows = _agreement(links, _on_a_mixture(rng, noise_map, values))
    if not agrees[shows].all():
        raise NotLinear.of(noise_map)


def _on_a_mixture(rng: np.random.Generator, noise_map: NoiseMap, values: Values) -> Array:
    """The results, (draws, probes, values), on zero, on two random probes and on their mixture."""
    pair = rng.standard_normal((2, noise_map.width))
    probes = np.vstack([np.zeros(noise_map.width), pair, MIXTURE @ pair])
    return noise_map.on_probes(values, probes, strict=True)


def _adds_up(link: str, results: Array) -> bool:
    """Whether the results on a mixture are those of a linear function under this link."""
    agrees, shows = _agreement(ValueLinks([link], np.zeros(results.shape[-1], int)), results)
    return bool(agrees[shows].all()) and (bool(shows.any()) or not results.size)


def _agreement(links: ValueLinks, results: Array) -> tuple[Array, Array]:
    """Where the mixture's result follows from the others', and where that shows anything."""
    linear = links.inverse(results)
    mean = linear[:, 0]
    parts = (linear[:, 1:3] - mean[:, None]) * MIXTURE[:, None]
    error = np.abs(linear[:, 3] - mean - parts.sum(axis=1))
    magnitude = links.magnitude(linear, results).max(axis=1)
    agrees = error <= LINEARITY.tolerance(np.abs(parts).sum(axis=1), magnitude)
    # A result at the very end of a link's range has overflowed, and shows nothing.
    shows = np.isfinite(results).all(axis=1) & ~np.isinf(linear).any(axis=1)
    return agrees, np.asarray(shows)
