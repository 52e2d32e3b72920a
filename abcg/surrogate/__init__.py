"""A learned likelihood, and Metropolis moves on it.

All groups share one simulator, so its likelihood is learned once, a row at a time:

    q(yⱼ | θⱼ) = ∏ₜ q(yⱼₜ | θⱼ, the row's covariates, the group's earlier rows)

where θⱼ holds the parents of group j. This is sequential neural likelihood (Papamakarios, Sterratt
and Murray, 2019), factorised over groups and rows.

    cases, scale       data and simulations as rows of features, and a response's scale
    linear, network    the two kinds of conditional density; only the second needs JAX
    likelihood         chooses between them, for each response
    noise, laws        the priors' densities, found by tracing their functions
    target, moves      the joint density, and the Metropolis moves on it
    laplace            the coordinates in which those moves are made
    design, error      where to simulate next, and how wrong the result may be
"""

from abcg.errors import AbcgError


class Unsuitable(AbcgError):
    """The surrogate cannot serve this model. Where it was only the default, table steps do."""

    def __init__(self, cause: str, remedy: str = "") -> None:
        self.cause = cause
        use = "step='regression'" if not remedy else f"step='regression', or {remedy}"
        super().__init__(f"the surrogate cannot serve this model: {cause}. Use {use}")

    def __reduce__(self) -> tuple[type[AbcgError], tuple[str]]:
        return AbcgError, (str(self),)
