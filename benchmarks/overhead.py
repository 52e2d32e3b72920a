"""What abcg adds to a user's plain NumPy model: 20 groups of 10, tables of 100.

The yardstick calls the user's functions and nothing else: it measures no distance, picks no
candidate and stores no draw.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import abcg
from benchmarks.datasets import normal_data
from benchmarks.measure import cpu_seconds, side_by_side
from benchmarks.rows import Row, Target, quantity

GROUPS, TABLE, ITERATIONS = 20, 100, 2000


def alpha(rng, size):
    return rng.uniform(-4, 4, size)


def mu(rng, size, alpha):
    return rng.normal(alpha, 1, size)


def x(rng, size, mu):
    return rng.normal(mu, 1, size)


def users_model(data: np.ndarray) -> abcg.Model:
    model = abcg.Model()
    model.parameter(alpha)
    model.parameter(per="group", summary=np.mean)(mu)
    model.observed(data, per="group", summary=np.mean)(x)
    return model


def users_functions_alone(shape: tuple[int, int]) -> None:
    rng = np.random.Generator(np.random.SFC64(0))  # The kind that abcg hands to a model.
    for _ in range(ITERATIONS):
        candidates = mu(rng, (TABLE, GROUPS), 2.0)
        np.mean(x(rng, (TABLE, *shape), candidates[..., None]), axis=-1)
        np.mean(candidates[0], axis=-1)  # the target of the next block
        candidates = alpha(rng, (TABLE,))
        np.mean(mu(rng, (TABLE, GROUPS), candidates[:, None]), axis=-1)


def run() -> Iterator[Row]:
    data = normal_data(GROUPS)
    sample = partial(
        abcg.gibbs,
        users_model(data),
        draws=ITERATIONS,
        warmup=0,
        chains=1,
        table_size=TABLE,
        check=False,
        seed=1,
    )
    steps = ("best", "regression")
    alone, *totals = side_by_side(
        partial(cpu_seconds, partial(users_functions_alone, data.shape)),
        *(partial(cpu_seconds, partial(sample, step=step)) for step in steps),
    )
    for step, total in zip(steps, totals, strict=True):
        microseconds = [quantity(1e6 * seconds / ITERATIONS) for seconds in (total, alone)]
        yield Row(
            f"a plain NumPy model, `{step}` step: time added to the user's functions",
            100 * (total / alone - 1),
            "%",
            Target.at_most(15 if step == "best" else 30),
            "{} against {} µs an iteration".format(*microseconds),
        )
