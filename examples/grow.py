"""A stand-in for your program: cells that divide until they are crowded.

    python grow.py SETTINGS.json

It knows nothing of abcg. It reads its settings from a file, and writes the count at the end of each
day to `counts.txt` in the present folder.
"""

import json
import random
import sys


def counts(rate, capacity, days, seed, cells=20):
    rng, time = random.Random(seed), 0.0
    for day in range(1, days + 1):
        while True:
            births, deaths = rate * cells, rate * cells**2 / capacity
            time += rng.expovariate(births + deaths) if cells else days
            if time > day:
                break
            cells += 1 if rng.random() * (births + deaths) < births else -1
        time = day
        yield cells


if __name__ == "__main__":
    with open(sys.argv[1]) as settings, open("counts.txt", "w") as output:  # noqa: PTH123
        print(*counts(**json.load(settings)), sep="\n", file=output)
