import matplotlib as mpl

from abcg.plots import style


def test_a_users_label_is_not_mathtext_and_their_settings_survive(tmp_path):
    before = mpl.rcParams["font.size"]
    with style.theme():
        fig = style.figure()
        fig.subplots().set_xlabel(style.literal("$x^$ \\frac{\nand $"))
        style.save(fig, tmp_path / "figure.svg")
    assert "$x^$ \\frac{ and $" in (tmp_path / "figure.svg").read_text().replace("\\$", "$")
    assert mpl.rcParams["font.size"] == before
