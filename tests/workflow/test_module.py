"""The workflow as the Snakemake catalogue lists it, and as a module of another."""

import os
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from tests.workflow.project import ROOT


def test_the_catalogue_finds_what_it_asks_for():
    assert (ROOT / "workflow/Snakefile").is_file() and (ROOT / "config/README.md").is_file()
    assert all(
        word in (ROOT / "README.md").read_text().lower() for word in ("snakemake", "workflow")
    )
    usage = yaml.safe_load((ROOT / ".snakemake-workflow-catalog.yml").read_bytes())["usage"]
    assert not any(usage["software-stack-deployment"].values())


@pytest.mark.slow
def test_the_module_of_the_manual_builds_inside_another_workflow(tmp_path):
    [example] = re.findall(r"```snakemake\n(.*?)```", (ROOT / "docs/workflow.md").read_text(), re.S)
    (tmp_path / "Snakefile").write_text(example.replace("path/to/abcg", str(ROOT)))
    shutil.copytree(ROOT / "config/study", tmp_path, dirs_exist_ok=True)
    study = {"model": "counts.py:counts", "data": "counts.csv", "rejection": {"table_size": 2000}}
    config = {"results": "results/towns", "runs": 1, "predictive_repeats": 2}
    config |= {"experiments": ["studies"], "studies": {"towns": study}}
    (tmp_path / "towns.yaml").write_text(yaml.safe_dump(config))

    done = subprocess.run(
        [sys.executable, "-m", "snakemake", "--cores", "1"],
        cwd=tmp_path,
        env={name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        capture_output=True,
        encoding="utf-8",
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert "abcg_sample" in done.stderr
    assert "log_rate,north,rejection" in (tmp_path / "rates.csv").read_text()
