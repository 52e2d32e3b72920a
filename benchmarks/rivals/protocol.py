"""How a rival's script, in an environment without abcg, talks to the benchmark.

It reads one JSON object, {"data", "budget"}, and prints one JSON line for each posterior sample
that it completes. The kernel ends it when it has used `budget` CPU seconds.
"""

import json
import signal
import sys
import time

import numpy as np

# Enough for the Monte Carlo error of an sd to be about 3%, and no more, as time is short.
POPULATION = 500
SEED = 1


class Contest:
    """Create it after the imports: its clock starts at once."""

    def __init__(self) -> None:
        request = json.load(sys.stdin)
        self.data = np.array(request["data"])
        self.names = ["alpha", *(f"mu_{j}" for j in range(len(self.data)))]
        self.start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, request["budget"])

    def report(self, samples, weights=None) -> None:
        """`samples` maps each name to its draws."""
        seconds = time.process_time() - self.start
        draws = np.column_stack([samples[name] for name in self.names])
        sd = np.sqrt(np.diag(np.cov(draws, rowvar=False, aweights=weights, ddof=0)))
        print(json.dumps({"seconds": seconds, "sd": sd.tolist()}), flush=True)
