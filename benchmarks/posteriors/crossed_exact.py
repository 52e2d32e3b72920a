"""The models of `crossed_models.py` for NUTS. It is run as `exact.py` is, and uses its sampler."""

import runpy
import sys
from pathlib import Path

import numpy as np
from numpyro import distributions as dist
from numpyro import sample

EXACT = runpy.run_path(Path(__file__).with_name("exact.py"))


def _effects(scale, group, other):
    return sum(
        EXACT["_uncentred"](name, 0, sample(f"{name}_sd", dist.HalfNormal(scale)), index)[index]
        for name, index in (("a", group), ("b", other))
    )


def penicillin(group, other, diameter):
    mean, noise = sample("mean", dist.Normal(20, 10)), sample("noise", dist.HalfNormal(3))
    sample("y", dist.Normal(mean + _effects(3, group, other), noise), obs=diameter)


def verbagg(group, other, yes, **columns):
    x = [columns[name] for name in ("anger", "male", "scold", "shout", "own")]
    fixed = np.column_stack([np.ones(len(yes)), *x]) @ sample(
        "beta", dist.Normal(0, 2.5).expand([6])
    )
    sample("y", dist.Bernoulli(logits=fixed + _effects(2, group, other)), obs=yes)


if __name__ == "__main__":
    EXACT["main"](globals()[sys.argv[1]], *sys.argv[2:])
