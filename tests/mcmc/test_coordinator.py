"""The coordinator alone, on groups whose density is a known normal one."""

import numpy as np

from abcg.mcmc.coordinator import Coordinator
from tests.zoo import errors_in_standard_errors

MEAN, SD, DRAWS = 3.0, 0.1, 500


class NormalGroups:
    """Counts the messages, each of which is a round trip to the workers."""

    def __init__(self):
        self.messages = 0

    def density(self, z, chains=None):
        self.messages += 1
        return -0.5 * np.square((z - MEAN) / SD).sum(axis=-1)

    propose = sweep = density

    def sweep_and_propose(self, z, proposed):
        return self.density(np.stack([z, proposed]))


def test_a_draw_takes_one_message_and_is_from_the_posterior():
    groups = NormalGroups()
    chains = Coordinator(
        np.random.default_rng(0), groups, lambda z: np.zeros(len(z)), np.zeros((4, 2))
    )
    chains.find_posterior(np.eye(2), lambda: None)
    groups.messages = 0
    draws = []
    for _ in range(DRAWS):
        chains.sweep()
        draws.append(chains.z[:, 0])
    assert groups.messages == DRAWS
    assert errors_in_standard_errors(np.stack(draws, axis=1), MEAN, SD) < 4
