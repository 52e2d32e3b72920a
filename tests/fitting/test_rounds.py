"""The rounds, on a learner whose fits are written out and can be made to mislead."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.rounds import Rounds
from abcg.fitting.stand_in import StandIns
from abcg.graph.simulator import Simulator
from abcg.simulation.groups import GroupSimulator
from tests.cases import location

RIGHT = stats.norm(1, 0.1)
TRAP = stats.norm(4, 0.01)  # so narrow that no chain leaves it
BUDGET = 2000


def with_a_shallow_trap(mu):
    return np.logaddexp(RIGHT.logpdf(mu), TRAP.logpdf(mu) - 30)


class WrittenOut:
    """A likelihood of ``mu``, which is its own bound form."""

    kind = "learned"
    cost = 500.0  # so that the chains are few

    def __init__(self, log_density):
        self.log_density = log_density

    def bind(self, simulator):
        return self

    def __call__(self, values):
        return self.log_density(values["mu"])


@np.errstate(all="ignore")  # as in a fit
def posterior_after(*later_fits):
    """The draws once the search has settled, and the later rounds have had these fits in turn."""
    simulator = Simulator(location(summary=None))
    fits = [with_a_shallow_trap]

    def next_fit(rng):
        return WrittenOut(fits.pop(0) if len(fits) > 1 else fits[0])

    learner = SimpleNamespace(
        node=simulator.nodes["y"],
        sizes=np.array([8]),
        provisional=False,
        enough=False,
        obstacle="",
        add=lambda simulations: None,
        fit=next_fit,
        final=next_fit,
    )
    rng = np.random.default_rng(0)
    posterior = PosteriorSearch(rng, simulator)
    posterior.restart(rng, {})
    source = GroupSimulator(simulator, {}, [0])
    rounds = Rounds(source, posterior, {"y": learner}, StandIns(source, {}), [0], lambda size: None)
    rounds.search(BUDGET)
    assert rounds.settled

    fits[:] = later_fits
    rounds.spend(BUDGET)
    rounds.final()
    assert rounds.settled
    return posterior.draws(rng)["mu"]


def test_chains_that_one_fit_has_led_into_a_trap_do_not_stay_there():
    draws = posterior_after(TRAP.logpdf, with_a_shallow_trap)
    assert draws.mean() == pytest.approx(RIGHT.mean(), abs=0.5 * RIGHT.std())


def test_a_move_that_the_next_fits_confirm_is_kept():
    draws = posterior_after(TRAP.logpdf)
    assert draws.mean() == pytest.approx(TRAP.mean(), abs=0.5 * TRAP.std())
