"""A fit on a filtered likelihood: weighted draws, laid out as the chains of any other run."""

from typing import TYPE_CHECKING

from abcg.inference import streams
from abcg.inference.fit import Fit
from abcg.inference.sampled import Sampled
from abcg.simulation.chain import Chain

if TYPE_CHECKING:  # it needs SciPy's statistics, which are slow to import
    from abcg.fitting.problem import Problem


def sample(fit: Fit, problem: "Problem") -> Sampled:
    """Draw by importance sampling. It raises ``Unsuitable`` if that proves unable to serve.

    The draws are dealt out to the chains in runs, so two chains share at most one point.
    """
    from abcg.fitting.importance.fit import weighted_draws

    path = (fit.seed, streams.IMPORTANCE)
    found = weighted_draws(problem, path, draws=fit.chains * fit.draws, progress=fit.progress)
    chains = []
    for start in range(0, len(found.point), fit.draws):
        span = slice(start, start + fit.draws)
        draws = {name: value[span] for name, value in found.draws.items()}
        chains.append(Chain(draws, {"point": found.point[span, None]}, {}))
    remarks = [f"{', '.join(found.draws)}: importance sampling"]
    remarks += [f"the likelihood of '{each.node.name}': {each.density}" for each in problem.choices]
    return Sampled(fit.with_derived(chains), remarks=remarks, weighted=found)
