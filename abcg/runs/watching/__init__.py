"""Which of the user's files, modules and programs a study used, and whether they have changed.

`watcher.py` notes what Python opens and runs. `mentions.py` finds what it cannot see: the files
that a program or a compiled library is told to open. `journal.py` gathers both from every process
of the study, and `record.py` is the outcome, which a receipt stores.
"""

from abcg.runs.watching.record import FilesUsed
from abcg.runs.watching.watcher import Watcher, unwatched, watch

__all__ = ["FilesUsed", "Watcher", "unwatched", "watch"]
