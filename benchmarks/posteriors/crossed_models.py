"""Three of lme4's examples whose groups cross, written as a user would."""

from scipy import special, stats

import abcg
from benchmarks.posteriors import tables


def _effects(model: abcg.Model, scale: float, **plates: str) -> None:
    """For each name, a normal effect in each group of its plate, with an unknown sd."""
    for name, plate in plates.items():
        model.parameter(stats.halfnorm(0, scale), name=f"{name}_sd")
        model.parameter(_PRIORS[name], name=name, per=plate)


_PRIORS = {
    "a": lambda rng, size, a_sd: rng.normal(0, a_sd, size),
    "b": lambda rng, size, b_sd: rng.normal(0, b_sd, size),
}


def penicillin() -> abcg.Model:
    model = abcg.Model(tables.penicillin())
    model.parameter(stats.norm(20, 10), name="mean")
    model.parameter(stats.halfnorm(0, 3), name="noise")
    _effects(model, 3, a="plate", b="sample")

    @model.observed(per="plate")
    def diameter(rng, size, mean, a, b, noise):
        return rng.normal(mean + a + b, noise, size)

    return model


def verbagg() -> abcg.Model:
    model = abcg.Model(tables.verbagg())
    model.parameter(stats.norm(0, 2.5), name="beta", shape=6)
    _effects(model, 2, a="id", b="item")

    @model.observed(per="id")
    def yes(rng, size, beta, a, b, anger, male, scold, shout, own):
        fixed = sum(beta[..., i] * x for i, x in enumerate([1, anger, male, scold, shout, own]))
        return rng.binomial(1, special.expit(fixed + a + b), size)

    return model


def insteval() -> abcg.Model:
    model = abcg.Model(tables.insteval())
    model.parameter(stats.norm(3, 2), name="mean")
    model.parameter(stats.norm(0, 1), name="of_service")
    model.parameter(stats.halfnorm(0, 2), name="noise")
    _effects(model, 1, a="student", b="lecturer")

    @model.observed(per="student")
    def y(rng, size, mean, of_service, a, b, noise, service):
        return rng.normal(mean + of_service * service + a + b, noise, size)

    return model
