import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.models.groups import groups
from tests.zoo import errors_in_standard_errors


def exact(data):
    """Means and sds on a grid of the two sds, from the data's joint normal density."""
    x, owner = np.concatenate(data), np.repeat(range(len(data)), [len(g) for g in data])
    z, grid = (x - x.mean()) / x.std(), np.linspace(0.01, 9, 150)
    spread, noise = (axis.ravel() for axis in np.meshgrid(grid - 0.01 + grid[1] / 2, grid / 3))
    same = owner[:, None] == owner
    cov = 100 + spread[:, None, None] ** 2 * same + noise[:, None, None] ** 2 * np.eye(len(z))
    inverse = np.linalg.inv(cov)
    log = -(np.linalg.slogdet(cov)[1] + inverse @ z @ z) / 2
    log += stats.norm(0, 2.5).logpdf([spread, noise]).sum(axis=0)
    weight = np.exp(log - log.max()) / np.exp(log - log.max()).sum()
    moments = {"spread": (spread, 0), "noise": (noise, 0)}
    for name, own in {"mean": 0 * spread, "mu": spread**2}.items():
        cross = 100 + own[:, None] * (owner == 0)
        explained = np.einsum("gi,gij,gj->g", cross, inverse, cross)
        moments[name] = (np.einsum("gi,gi->g", cross, inverse @ z), 100 + own - explained)
    for name, (m, variance) in moments.items():
        shift = x.mean() if name in ("mean", "mu") else 0
        sd = np.sqrt(weight @ (m**2 + variance) - (weight @ m) ** 2)
        yield name, shift + x.std() * (weight @ m), x.std() * sd


@pytest.mark.slow
@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
@pytest.mark.parametrize(("level", "unit", "between"), [(0.001, 1e-4, 2), (100_000, 3000, 0)])
def test_groups_is_exact_at_any_scale(level, unit, between):
    rng = np.random.default_rng(1)
    data = [level + unit * rng.normal(rng.normal(0, between), 1, n) for n in (4, 1, 3, 6, 2)]
    posterior = abcg.gibbs(groups(data), seed=1)["posterior"]
    for name, mean, sd in exact(data):
        draws = posterior[name].isel(group=0, missing_dims="ignore")
        assert errors_in_standard_errors(draws, mean, sd) < 4
        assert abs(draws.mean() - mean) < 0.1 * sd and abs(draws.std() / sd - 1) < 0.1
        assert errors_in_standard_errors(draws + 0.2 * sd, mean, sd) > 4


def test_groups_refuses_data_with_no_noise():
    with pytest.raises(abcg.AbcgError, match="do not vary within any group"):
        groups([[1, 1], [2, 2, 2]])
