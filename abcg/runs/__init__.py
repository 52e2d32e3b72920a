"""Many independent runs: their seeds, where they execute, and how finished ones are kept.

Dask, NumPy and xarray load only when there is work to do, so that a workflow with nothing to do
finds that out quickly.
"""

from abcg.runs.cluster import Cluster
from abcg.runs.code import source_files
from abcg.runs.connection import connect
from abcg.runs.dispatch import execute
from abcg.runs.run import Run, run_seed
from abcg.runs.signals import stop_with_caller

__all__ = ["Cluster", "Run", "connect", "execute", "run_seed", "source_files", "stop_with_caller"]
