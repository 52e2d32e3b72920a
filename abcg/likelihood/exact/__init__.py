"""The exact likelihood: read from a simulator whose data are its own draws, or given by the user.

``tracing/__init__.py`` teaches how the density of one call is read. This folder makes of that the
likelihood of a table, and decides whether it may be called exact. Take this simulator, and three
groups with 4, 4 and 7 rows::

    @model.observed(per="mouse")
    def weight(rng, size, start, growth, noise, day):
        return rng.normal(start + growth * day, noise, size)

1. ``find_exact`` simulates a few groups at central draws of the prior, and finds that the normal
   draw is the data. That routing is all that the ``TracedLikelihood`` holds.
2. ``confirmed`` tests it on many more simulations, and on the observed data. A fit does that under
   the prior and again around the posterior, since a function may behave otherwise there.
3. ``bind`` lays out the table. A function takes *rectangles* of groups by rows, so this table would
   need two calls, of 2 × 4 and 1 × 7. But its rows prove independent, so one of 15 × 1 serves.
4. The bound table is called with draws of the parameters. It replays the simulator once on the
   observed weights, and sums their log densities by group: (draws, 3).

If any step raises ``Untraceable``, the fit tries ``linear/``, and then learns a likelihood.

===================  ===========================================================================
``rectangle.py``     the data and the arguments of one call
``table.py``         a bound likelihood, in the fewest calls that give the same density (3 and 4)
``trials.py``        the groups, and the values of the parameters, at which a density is tried
``observed.py``      the tests on the observed data, for what no simulation shows
``traced.py``        the likelihood that is read from a simulator (1 and 2)
``declared.py``      the one that the user gives as ``log_density=``, and ``comparison.py`` its test
                     against a traced one
``record.py``        the numbers that fix each row's noise, which an emulator can learn
``continuation.py``  draws of later rows given earlier ones, for a forecast, and
                     ``replayed_paths.py`` the states that such data fix
``series/``          gaps, and rows that are left out, given the later rows too
``linear/``          another way, for a simulator that hides normal draws but is linear in them
===================  ===========================================================================

Another way to an exact likelihood is a class that follows ``protocol.Confirmable``, with a branch
for it in ``find_exact``. Given a method for the ``terms`` of a rectangle, ``quickest_table`` does
its binding. ``fitting/densities.py`` takes any class but ``DeclaredLikelihood`` to call the
simulator and to have a ``record``, so it must be told of one that does not.
"""

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact.declared import DeclaredLikelihood
from abcg.likelihood.exact.traced import TracedLikelihood

__all__ = ["GROUPS_TO_FIND", "DeclaredLikelihood", "TracedLikelihood", "find_exact"]

GROUPS_TO_FIND = 24  # simulated in the search for a density: what the slowest simulator can spare


def find_exact(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    prior_draws: Values,
    groups: int = GROUPS_TO_FIND,
) -> TracedLikelihood | DeclaredLikelihood:
    """The likelihood of an observed node, from about so many simulated ``groups``.

    Raises ``Untraceable`` with the line that prevents it, or ``AbcgError`` if the user's own
    ``log_density`` is not the simulator's.
    """
    with np.errstate(all="ignore"):
        if node.log_density is None:
            return TracedLikelihood.found(rng, simulator, node, prior_draws, groups)
        try:
            traced = TracedLikelihood.found(rng, simulator, node, prior_draws, groups)
        except Untraceable:
            traced = None
        routing = traced.routing if traced else None
        declared = DeclaredLikelihood.of(simulator, node, prior_draws, routing)
        is_normalised = declared.check(rng, simulator, prior_draws, groups)
        # The user's needs no simulations, but a comparison of models needs the constants.
        return traced if traced and not is_normalised else declared
