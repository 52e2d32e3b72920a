"""Download the paper's data, and record why any file could not be had."""

from abcg.paper.inputs import fetch_missing
from abcg.studies.script import run_script

if __name__ == "__main__":
    run_script(fetch_missing)
