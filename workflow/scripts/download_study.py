"""Download the data file of one study."""

from pathlib import Path

from abcg.io.download import fetch
from abcg.studies.script import run_script


def download_study(config, name):
    """Fetch a study's data from its address, and verify its checksum."""
    study = config["studies"][name]
    path = Path(study["data"])
    fetch(path.name, path.parent, **study["download"])


if __name__ == "__main__":
    run_script(download_study)
