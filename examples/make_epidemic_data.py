"""Print the table in `epidemic.csv`, which is simulated from the model at known values."""

import numpy as np
from epidemic import TOWNS, epidemic

WEEKS = 14
TRUTH = {"typical_r0": 2.0, "spread": 0.15, "reported": 0.4, "r0": [1.8, 2.3, 1.6, 2.0, 2.6, 1.9]}

if __name__ == "__main__":
    blank = {town: np.zeros(WEEKS) for town in TOWNS}
    cases = epidemic(blank).simulate(seed=1, fixed=TRUTH)["cases"]
    print("week", *TOWNS, sep=",")
    for week, counts in enumerate(np.transpose(cases).astype(int), 1):
        print(week, *counts, sep=",")
