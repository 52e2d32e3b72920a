"""A study does not resume on the simulations of a model that has since been edited."""

import pytest

from abcg.runs import Run
from abcg.runs.checkpoints import guarded
from abcg.runs.resume import specs
from abcg.runs.watching.record import content_checksum
from tests.runs.functions import draw


@pytest.fixture
def start(tmp_path):
    """Start a run that stores a simulation and is interrupted. Says how many it then has."""
    files = {"model.py": "def f():\n    return 1\n", "rates.txt": "1"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    folder = tmp_path / "work/run_000"

    def start(reads=files, cap=8):
        run = Run("a", draw, {"model_options": {"cap": cap}}, aids={"checkpoint": str(folder)})
        [(_, spec)] = specs([run], tmp_path, 1)
        used = {str(tmp_path / name): content_checksum(tmp_path / name) for name in reads}
        with pytest.raises(KeyboardInterrupt), guarded(spec, lambda: used):
            folder.mkdir(parents=True, exist_ok=True)
            (folder / str(len(list(folder.iterdir())))).touch()
            raise KeyboardInterrupt
        return len(list(folder.iterdir()))

    assert start() == 1
    return start


def test_comments_and_layout_keep_the_checkpoint(start, tmp_path):
    (tmp_path / "model.py").write_text('def f():\n    "One."\n\n    return (1)  # always\n')
    assert start() == 2


@pytest.mark.parametrize("name", ["model.py", "rates.txt"])
def test_an_edit_moves_it_aside_even_if_only_stored_calls_read_the_file(
    start, tmp_path, capsys, name
):
    assert start(reads=[]) == 2
    (tmp_path / name).write_text("2")
    assert start() == 1
    assert len(list((tmp_path / "work/run_000.before-edit-1").iterdir())) == 2
    assert f"{name} has changed" in capsys.readouterr().err


def test_so_does_another_option(start):
    assert start(cap=9) == 1


def test_a_file_that_comes_or_goes_is_left_to_the_checkpoint(start, tmp_path):
    (tmp_path / "rates.txt").unlink()
    assert start() == 2
    (tmp_path / "rates.txt").write_text("2")
    assert start() == 3
