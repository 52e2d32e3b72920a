"""Each model's exact posterior, drawn once and kept under a key of its code and data."""

import ast
import hashlib
import io
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from abcg.checks.convergence import diagnostics
from abcg.io.files import atomic_write
from benchmarks.environments import CACHE, Arrays, pins, run_script, sole_maker
from benchmarks.posteriors import tables
from benchmarks.posteriors.models import EVERY_MODEL

SCRIPT = Path(__file__).with_name("exact.py")
LEAST_ESS, LARGEST_R_HAT = 2000, 1.01
# For each of four chains: the draws, and the acceptance rate at which none of them diverges.
NUTS = {
    "dyestuff": (5000, 0.99),
    "schools": (5000, 0.99),
    "sleepstudy": (3000, 0.9),
    "radon": (3000, 0.9),
    "theophylline": (4000, 0.9),
    "epil": (3000, 0.9),
    "doses": (2500, 0.92),
    "ou": (1500, 0.92),
    "epidemics": (2500, 0.8),
    "gk": (1500, 0.8),
    "ma2": (2500, 0.97),
}


def kept(name: str, described: object, draw: Callable[[], Arrays]) -> Arrays:
    """Draws that are made once for each description of their code and data."""
    digest = hashlib.sha256(repr(described).encode()).hexdigest()[:16]
    path = CACHE / "references" / f"{name}-{digest}.npz"
    with sole_maker(path):
        if not path.exists():
            print(f"   drawing the exact posterior of {name}", file=sys.stderr)
            stored = io.BytesIO()
            np.savez(stored, **draw())
            atomic_write(path, stored.getvalue())
    return dict(np.load(path))


def reference(name: str) -> Arrays:
    """The draws of each parameter, (chains, draws, groups if any, components if any)."""
    draws = kept(
        name, key(name), lambda: run_script("numpyro", SCRIPT, name, columns(name), *NUTS[name])
    )
    diverged, (ess, r_hat) = draws.pop("diverging").sum(), quality(draws)
    if diverged or ess < LEAST_ESS or r_hat > LARGEST_R_HAT:
        raise RuntimeError(
            f"the reference of {name} is unsound: "
            f"{diverged} divergences, ESS {ess:.0f}, R-hat {r_hat:.3f}"
        )
    return draws


def quality(draws: dict[str, np.ndarray]) -> tuple[float, float]:
    """The least effective sample size and the largest R-hat."""
    flat = np.concatenate([d.reshape(*d.shape[:2], -1) for d in draws.values()], axis=-1)
    ess, r_hat = diagnostics(np.moveaxis(flat, -1, 0))
    return float(ess.min()), float(r_hat.max())


def columns(name: str) -> dict[str, np.ndarray]:
    """The model's table as plain arrays, with its groups numbered in order of appearance."""
    table = getattr(tables, name)()
    rest = {column: np.array(table[column].tolist()) for column in table.columns[1:]}
    return {"group": pd.factorize(table.iloc[:, 0])[0], **rest}


def key(name: str) -> tuple:
    """A change to one model in the script leaves the references of the others in place."""
    others = EVERY_MODEL.keys() - {name}
    code = [
        ast.unparse(statement)
        for statement in ast.parse(SCRIPT.read_bytes()).body
        if getattr(statement, "name", None) not in others
    ]
    # Rounded, as simulated data may differ in the last bit between machines.
    data = {n: (c.round(9) if c.dtype == float else c).tolist() for n, c in columns(name).items()}
    return code, data, NUTS[name], pins("numpyro").read_text()
