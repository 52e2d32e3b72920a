"""What a kind of likelihood must offer, and how to add one.

A likelihood gives the log density of one observed node's data, given the node's parents. It is a
value: it holds no observed data and no chain, and it pickles. To be evaluated it is first *bound*
to a model's table, which does once whatever does not depend on the parameters.

A new kind has a folder beside ``exact/``, and implements as much of this as it needs:

=============================  ================================================================
if it                          it implements
=============================  ================================================================
gives a density                `Likelihood`, whose ``bind`` returns a `BoundLikelihood`
needs no fitting               `Confirmable` in place of `Likelihood`
must be fitted to simulations  also the `Learner` of ``learner.py``, which the rounds feed
is stored with a run           `Fitted` in place of `Likelihood`, and its parts in ``schema.py``
fills gaps, or draws paths     also `Completing`
ties rows to one another       also `LeavingOut`, in its bound likelihood
=============================  ================================================================

Its name then goes in ``kinds.py``, and ``fitting/choice.py`` says when it is chosen. The chains,
the measure of error, storage and prediction use only what is declared here.

Throughout, ``values`` maps the names of nodes to arrays (draws, groups, *shape). It holds
``simulator.known`` beside the parameters, and an array that is the same in every draw has a first
axis of length one. Where groups cross, a bound likelihood's groups are those of
``simulator.by_row``, with one row each.
"""

from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import numpy as np

from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.kinds import Kind

if TYPE_CHECKING:
    from abcg.likelihood.features import RowFeatures
    from abcg.likelihood.table import RowTable


class BoundLikelihood(Protocol):
    """A likelihood at the data of one table, as a function of the parameters.

    It must pickle, since chains may run in other processes. Parameters under which the data are
    impossible give −inf or NaN, and raise nothing.
    """

    @property
    def sizes(self) -> Array:
        """The number of values of data in each group: (groups,)."""

    @property
    def cost(self) -> float:
        """The time of one draw's evaluation, in units of one value of a normal density.

        The sampler plans its effort by this. It is a rough count and never a timing, so that a
        seed gives the same draws on any machine.
        """

    def __call__(self, values: Values) -> Array:
        """Return the log likelihood of each group: (draws, groups)."""

    def by_row(self, values: Values) -> Array:
        """Return each row's log density, given the rows before it: (draws, groups, rows).

        An absent row has zero, so a group's rows add up to its log likelihood.
        """


@runtime_checkable
class LeavingOut(Protocol):
    """A bound likelihood that can score a row given the later rows too, as a comparison needs."""

    def left_out(self, values: Values) -> Array:
        """Return each row's log density, given all the other rows: (draws, groups, rows).

        An absent row has zero.
        """


class Likelihood(Protocol):
    """The density of one observed node's data, for any table of the same model."""

    @property
    def kind(self) -> Kind:
        """The name of its kind, which a run records."""

    def bind(self, simulator: Simulator) -> BoundLikelihood:
        """Return it at this model's table, which may have any groups, of any lengths.

        Raises ``Unsuitable`` if it cannot score that table.
        """

    def __str__(self) -> str:
        """Describe it in a phrase, for the plan of a run."""


class Confirmable(Likelihood, Protocol):
    """A likelihood that is read or given, and not fitted. The chains evaluate it as it is."""

    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        """Hold it against about so many simulated ``groups``, at these draws of the parameters.

        A fit asks at its posterior. It returns True, or raises ``Untraceable`` with the reason, and
        the fit then learns a likelihood instead.
        """


class Completion(NamedTuple):
    """What a table lacks, drawn given what it holds. Rows lie as in the node's own data.

    The data and the paths of one draw belong together. The padding of a short group holds anything.
    """

    data: Array  # (draws, groups, *shape), with the table's own values in their places
    paths: Values  # by hidden state: (draws, groups, rows, *components), as the data's parent
    doubtful_rows: Array | None = None  # (groups, rows): where too few particles met the data


@runtime_checkable
class Completing(Protocol):
    """A likelihood that can draw the missing data of a table, and the paths of its states."""

    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        """Draw once at each draw of the parameters, given each group's data, earlier and later.

        The gaps are the NaN of ``simulator``'s data, and a whole group may be empty. A draw under
        which a group's data are impossible has NaN in that group. It raises ``Unsuitable`` if it
        cannot serve this table.
        """


class Fitted(Likelihood, Protocol):
    """A likelihood that was fitted to simulations, and that a run stores for later use.

    It holds only near those simulations, and it can draw data in the simulator's place.
    """

    @property
    def node(self) -> str:
        """The name of the observed node."""

    @property
    def rows(self) -> "RowFeatures":
        """The map from a row's covariates to the features that it was fitted on."""

    def table(self, simulator: Simulator) -> "RowTable":
        """Return the model's data as it sees them. Raises ``Unsuitable`` as ``bind`` does."""

    def covers(self, parents: Array) -> bool:
        """Say whether it holds where each group's draws (draws, groups, components) lie."""

    def draw(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, given: Array | None
    ) -> Array:
        """Draw data (draws, groups, *shape) for a node whose groups do not cross.

        Where ``given`` (groups, *shape) is not NaN its values are kept, and the rest are drawn
        given those. Callers use ``drawing.data_sets``, which also serves crossed groups.
        """


class Simulations(NamedTuple):
    """One group, simulated at several values of its parents."""

    group: int
    parents: Array  # (n, components), as `parent_values` gives them
    results: Array  # (n, ...), with NaN where a simulation failed
    near: Array  # (n,): whether it was made at a posterior draw, or close to one

    def where(self, kept: Array) -> "Simulations":
        """Return those that a mask or an index picks."""
        return Simulations(self.group, self.parents[kept], self.results[kept], self.near[kept])


class Posterior(NamedTuple):
    """Draws at which a likelihood's error is measured. A column is one number of a parameter."""

    values: Values
    standardised: Array  # (draws, columns), each with mean 0 and sd 1
    names: Array  # (columns,): the parameter of each
    groups: Array  # (columns,): how many groups that parameter has
    tested: Array  # the indices of the few columns that a costly test covers


class ErrorShare(NamedTuple):
    """What one node's likelihood adds to the error of the posterior means, in posterior sds.

    ``score_test`` has five rows, which add up over nodes. Along each tested column they are the
    mean of the score on simulations, its variance less the curvature, the sampling variances of
    those two, and the score's own variance. A kind that makes no such test gives zeros.
    """

    variance: Array  # (columns,): the part that more simulations would cure
    score_test: Array  # (5, tested columns)
    outside: bool  # whether the posterior lies where nothing was simulated
    failure: str = ""  # a sentence, if the kind of likelihood does not suit the simulator
    widening: Array | float = 0.0  # (columns,): the share by which other fits raise each variance
    linearising: Array | float = 0.0  # (columns,): the shift that linearising a state has caused


class Measurable(Protocol):
    """An approximate likelihood that can estimate how far it has moved the posterior."""

    def error(self, rng: np.random.Generator, posterior: Posterior) -> ErrorShare:
        """Estimate the error that the final fit causes in the means of this posterior."""
