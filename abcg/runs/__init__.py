"""Many independent runs: their seeds, where they execute, and how finished ones are kept.

Read ``run.py`` first, which says what a run is, and then `execute` in ``dispatch.py``.

resume, code             which runs are still to do: keys and receipts, and the code in a key
run_queue                the order of those runs
worker                   one run, from the check of the worker's code to the stored files
isolation                the process of its own in which a study's runs are made
divisible                one run that has all the workers simulate for it
watching/, checkpoints   the user's files that a study used; its checkpoint after an edit to one
failures, __main__       the record of a failed run, and the command that repeats it alone
cluster, connection      a cluster's settings, and how it is started or joined
batch_queue, scaler      workers as jobs of a queue, and how many of those there are
job_options, network     what such a job asks for, and the addresses at which it is reached
preloading/              one Python that imports the libraries for all the jobs of a build
progress, signals        the progress bar; Ctrl-C
cpu_clock                the CPU time of a run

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
