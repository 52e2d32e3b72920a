"""The streams of random numbers under a run's seed, one for each stage of a fit.

A stage then draws the same numbers whatever the others do. Checkpoints find their entries by these
streams, so a number is never changed or given to another stage. The chains have 0, the trial has 1
(``trial.TRIAL``), and 5 is not in use.
"""

PILOT = 2
START = 3
CHECK = 4
LEARN = 6
PREDICT = 7
POINTWISE = 8
SHARDS = 9
TIES = 10
FINGERPRINT = 11
INTEGRATED = 17  # the parameters that are integrated out
TABLE = 20  # of `simulate_table`
IMPORTANCE = 21
