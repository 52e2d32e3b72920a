"""pyabcranger at its defaults, on one thread: a forest of 500 trees for each parameter.

It runs in its own environment, as `run_pyabcranger.py CASE INPUT.npz OUTPUT.npz CPU_SECONDS`, and
is ended once it has used so many seconds.
"""

import resource
import sys
import time

import numpy as np
import pyabcranger

_, source, target, seconds = sys.argv[1:]
arrays = dict(np.load(source))
rows, width = arrays["summaries"].shape
limit = int(seconds) + int(time.process_time()) + 1
resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))

start = time.process_time()
estimates = []
for parameter in arrays["parameters"].T:
    summaries = np.asfortranarray(arrays["summaries"])
    values = np.array(parameter[:, None], order="F")
    names = [f"s{j}" for j in range(width)]
    table = pyabcranger.reftable(rows, [rows], [1], ["theta"], names, summaries, values, [1] * rows)
    options = "--threads 1 --seed 1 --chosenscen 1 --noob 10 --parameter theta"
    found = pyabcranger.estimparam_multi(table, arrays["observed"], options, True, False)
    estimates.append(
        [
            [one["Expectation"], one["Variance"] ** 0.5, one["Quantile_0.05"], one["Quantile_0.95"]]
            for one in found.point_estimates
        ]
    )
np.savez(target, estimates=np.swapaxes(estimates, 0, 1), seconds=time.process_time() - start)
