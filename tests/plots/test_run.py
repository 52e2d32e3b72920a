import numpy as np
import pytest
import xarray as xr

import abcg
from abcg.plots import style
from abcg.plots.run import plot_run


def run(groups, observations):
    rng = np.random.default_rng(1)
    coords = {"group": [f"${n}^$" for n in range(groups)]}

    def parameters(chains, spread):
        mu = rng.normal(0, spread, (chains, 200, groups))
        variables = {
            "mu": (("chain", "draw", "group"), mu),
            "n": (("chain", "draw"), mu[..., 0] // 1),
        }
        return xr.Dataset(variables, coords)

    x = rng.normal(size=(1, 200, groups, observations))
    data = x[0, 0].copy()
    data[0, 3:] = np.nan
    parts = {
        "posterior": parameters(3, 1),
        "prior": parameters(1, 5),
        "observed_data": xr.Dataset({"x": (("group", "x_dim_0"), data)}, coords),
        "posterior_predictive": xr.Dataset(
            {"x": (("chain", "draw", "group", "x_dim_0"), x)}, coords
        ),
    }
    return xr.DataTree.from_dict(parts)


def drawn(tree, **options):
    with style.theme():
        figure = plot_run(tree, **options)
        figure.draw_without_rendering()
    return figure


def test_many_groups_leave_room_for_every_variable():
    tree = run(groups=500, observations=5)
    chains, checks = drawn(tree, rows=3).subfigs
    traces, margins = chains.axes[::2], chains.axes[1::2]
    assert [ax.get_ylabel() for ax in traces] == [r"mu[\$0^\$]", r"mu[\$1^\$]", "n"]
    assert traces[0].get_title() == "Traces (3 of 501 quantities)"
    np.testing.assert_array_equal(traces[1].lines[2].get_ydata(), tree["posterior/mu"][2, :, 1])
    assert [line.get_label() for line in margins[0].lines] == ["Prior", "Posterior"]
    np.testing.assert_array_equal(
        checks.axes[0].lines[0].get_ydata(), tree["observed_data/x"][0, :3]
    )


def test_groups_of_one_value_share_a_panel():
    tree = run(groups=8, observations=1)
    (panel,) = drawn(tree, rows=2).subfigs[1].axes
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), tree["observed_data/x"][:, 0])


def test_a_run_made_without_checks_has_only_its_chains():
    tree = run(groups=1, observations=2).drop_nodes(["prior", "posterior_predictive"])
    (chains,) = drawn(tree).subfigs
    assert [line.get_label() for line in chains.axes[1].lines] == ["Posterior"]


def test_a_runs_warnings_head_the_page():
    tree = run(groups=1, observations=2)
    tree["posterior"].attrs["warnings"] = '["the chains disagree on $x^$"]'
    assert drawn(tree).subfigs[0].texts[0].get_text() == "Warning: the chains disagree on $x^$."


@pytest.mark.parametrize("of_the_prior", [False, True])
def test_they_head_its_bands_too(of_the_prior):
    tree = run(groups=2, observations=4)
    if of_the_prior:
        tree["prior_predictive"] = tree["posterior_predictive"].to_dataset()
        tree = tree.drop_nodes(["posterior", "posterior_predictive"])
    assert len(abcg.plot(tree, x="position").legends) == 1
    tree.attrs["warnings"] = '["something is wrong"]'
    banner, body = abcg.plot(tree, x="position").subfigs
    assert banner.texts[0].get_text() == "Warning: something is wrong."
    assert len(body.legends) == 1
