import numpy as np
import xarray as xr

from abcg.plots import style
from abcg.plots.ranks import plot_ranks


def test_the_worst_quantities_are_drawn_and_uniform_ranks_are_flat():
    # 23 possible ranks do not divide evenly among the bins.
    ranks = np.tile(np.arange(23).repeat(5)[:, None], 30)
    result = xr.Dataset(
        {
            "rank": (("replicate", "quantity"), ranks),
            "p_value": ("quantity", np.linspace(1, 0.1, 30)),
            "coverage": (("quantity", "level"), np.tile([0.5, 0.9], (30, 1))),
        },
        {"quantity": [f"q{n}" for n in range(30)], "level": [0.5, 0.9]},
        {"ranks": 22, "verdict": "pass"},
    )
    with style.theme():
        *panels, coverage = plot_ranks(result).axes
    assert [ax.get_title().split()[0] for ax in panels] == [f"q{n}" for n in range(19, 30)]
    np.testing.assert_allclose(panels[0].patches[1].get_data().values, 1)
    assert coverage.lines[0].get_ydata().tolist() == [0.5, 0.9]
