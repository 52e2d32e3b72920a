"""Every move, alone, must keep exact draws exact; and so must the whole sweep.

Parameters from the prior are exact posterior draws for data simulated at them. So each chain gets
data of its own, and after any number of right moves its parameters and data are still a draw of
the model. The chains are independent, which makes the tests' errors known.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from abcg.mcmc import metropolis
from abcg.mcmc.approximation import Approximation
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.moves import crank_nicolson, differential_evolution, independence
from abcg.mcmc.moves.differential_evolution import Archive
from abcg.mcmc.state import State
from abcg.mcmc.target import Target
from tests.mcmc import densities
from tests.mcmc.densities import NOISE, SITES, expected, standardised, with_values

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
CHAINS, SIGNIFICANT = 1500, 1e-5  # each test looks at some forty p-values


@pytest.fixture(scope="module")
def kernel():
    """Tuned to one set of data, and then used on others, where it must be right all the same."""
    rng = np.random.default_rng(0)
    data = rng.normal(0, 2, (1, SITES))
    fixed = densities.nested(lambda values: values.get("y", data))
    (tuned,) = densities.warmed_up(rng, fixed).kernels(rng)
    tuned.approximation.target = Target(
        fixed.variables, fixed.factors, fixed.plates, held={"y": "site"}
    )
    return replace(tuned, rates={})


def with_fresh_data(rng, kernel, state):
    return kernel.start(with_values(state, y=rng.normal(expected(state.values), NOISE)))


def exact_draws(rng, kernel):
    return with_fresh_data(rng, kernel, kernel.approximation.target.from_prior(rng, CHAINS))


def least_p_value(state):
    """Of marginals, and of sums, contrasts and sums of squares over the groups."""
    parts = standardised(state.values) | {"y": (state.values["y"] - expected(state.values)) / NOISE}
    parts["all"] = np.hstack(list(parts.values()))
    found = []
    for part in parts.values():
        count = part.shape[1]
        for weights in (np.eye(count)[0], np.ones(count), (-1.0) ** np.arange(count)):
            normal = part @ weights / np.linalg.norm(weights)
            found += [stats.kstest(normal, "norm").pvalue, two_sided(normal)]
        found.append(two_sided(part))
    return min(found)


def two_sided(normal):
    below = stats.chi2.cdf(np.square(normal).sum(), normal.size)
    return 2 * min(below, 1 - below)


def after(kernel, level, kind, repeats=12):
    """Exact draws after some moves of one kind, and the share of those that were accepted."""
    rng = np.random.default_rng(1)
    (move,) = [
        move
        for moved, moves in kernel.moves.items()
        for move in moves
        if moved.names[0] == level and type(move).__name__ == kind
    ]
    state, shares = exact_draws(rng, kernel), []
    for _ in range(repeats):
        state, accepted = move(rng, state)
        shares.append(accepted.mean())
    return state, np.mean(shares)


MOVES = [
    *((level, "CrankNicolson") for level in ("mean", "level", "effect")),
    *((level, "DifferentialEvolution") for level in ("mean", "level", "effect")),
    *((level, "CentredUpdate") for level in ("mean", "level")),
    ("mean", "Independence"),
    ("extra", "PriorProposal"),
]


def test_the_list_has_every_move(kernel):
    found = {
        (n.names[0], type(move).__name__) for n, moves in kernel.moves.items() for move in moves
    }
    assert found == set(MOVES)


@pytest.mark.parametrize("tries", [1, 3])
@pytest.mark.parametrize(("level", "kind"), MOVES)
def test_a_move_keeps_exact_draws_exact(kernel, level, kind, tries, monkeypatch):
    for module in (crank_nicolson, differential_evolution, independence):
        monkeypatch.setattr(module, "affordable_tries", lambda *_: tries)
    state, accepted = after(kernel, level, kind, repeats=12 // tries)
    assert accepted > 0.03 and least_p_value(state) > SIGNIFICANT


def test_one_pair_for_all_groups_fails(kernel, monkeypatch):
    def shared(self, rng, size):
        first, second = self.draws[rng.integers(len(self.draws), size=(2, *size))]
        return first - second

    monkeypatch.setattr(Archive, "differences", shared)
    # As in any posterior, the groups' draws rise and fall together with their mean.
    (level,) = (level for level in kernel.moves if level.names == ("effect",))
    draws = exact_draws(np.random.default_rng(2), kernel).z(level)
    move = differential_evolution.DifferentialEvolution(
        kernel.approximation, level, Archive.of(draws)
    )
    broken = replace(kernel, moves={level: [move]})
    assert least_p_value(after(broken, "effect", "DifferentialEvolution")[0]) < SIGNIFICANT
    monkeypatch.undo()
    assert least_p_value(after(broken, "effect", "DifferentialEvolution")[0]) > SIGNIFICANT


def drop_the_jacobian(monkeypatch):
    def without(self, state, level, without=()):
        return self.target.log_density(state, self.target.within[level], level.plate)

    monkeypatch.setattr(Approximation, "log_density", without)


def test_a_dropped_jacobian_fails(kernel, monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert least_p_value(after(kernel, "mean", "DifferentialEvolution")[0]) < SIGNIFICANT


def test_taking_the_best_try_fails(kernel, monkeypatch):
    def greedy(rng, target, plate, old, new, old_weight, new_weight):
        return metropolis.accept(rng, target, plate, old, new, 50 * old_weight, 50 * new_weight)

    monkeypatch.setattr(crank_nicolson, "affordable_tries", lambda *_: 3)
    monkeypatch.setattr("abcg.mcmc.approximation.accept", greedy)
    assert least_p_value(after(kernel, "effect", "CrankNicolson", 4)[0]) < SIGNIFICANT


def geweke(kernel: Kernel) -> State:
    """The successive-conditional simulator of Geweke (2004): a sweep, then new data, in turn."""
    rng = np.random.default_rng(3)
    state = exact_draws(rng, kernel)[:600]
    for _ in range(15):
        state = with_fresh_data(rng, kernel, kernel(rng, state)[0])
    return state


def test_the_sweep_passes_gewekes_test_on_nested_groups(kernel):
    assert least_p_value(geweke(kernel)) > SIGNIFICANT


def test_a_sweep_with_a_dropped_jacobian_does_not(kernel, monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert least_p_value(geweke(kernel)) < SIGNIFICANT
