"""Turn what users hand to a model (tables, SciPy priors, scalar simulators) into one form."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Array, Function

MOST_PADDED_CELLS = 100_000_000


def numbers(name: str, data: Any, *, gaps: bool = False) -> Array:
    """With ``gaps``, a value may be missing (NaN, None or masked), and is then NaN."""
    try:
        if np.ma.is_masked(data):
            data = data.astype(float).filled(np.nan)
        elif hasattr(data, "isna") and np.any(data.isna()):
            data = data.to_numpy(dtype=float, na_value=np.nan)
        array = np.array(data)
        if array.dtype.kind not in "if":
            array = array.astype(np.int64 if array.dtype.kind in "ub" else float)
    except (TypeError, ValueError):
        raise AbcgError(
            f"'{name}' must be an array of numbers. Number categories 0, 1, 2, … in their order; "
            "for unequal groups, give per= and a list or a dict with one array a group"
        ) from None
    if array.size == 0:
        raise AbcgError(f"'{name}' is empty; give it at least one value, or leave it out")
    if np.isinf(array).any():
        raise AbcgError(f"'{name}' has infinite values; correct them or leave them out")
    if not gaps and np.isnan(array).any():
        at = np.argwhere(np.isnan(array))[0].tolist()
        raise AbcgError(f"'{name}' has a missing value at {at}; a covariate must be complete")
    return array


def labelled(data: Any) -> Mapping[Any, Any] | None:
    """A dict, Series or DataFrame (one column a group) by label; None for unlabelled data."""
    if hasattr(data, "columns"):
        # A data frame pads its shorter columns at the end.
        return {key: column.loc[: column.last_valid_index()] for key, column in data.items()}
    return dict(data.items()) if hasattr(data, "items") else None


def stack_groups(name: str, groups: Mapping[Any, Any]) -> tuple[Array, Array | None]:
    """One (groups, *shape) array, and the groups' lengths if they differ."""
    rows = [np.atleast_1d(numbers(f"{name}[{key}]", row, gaps=True)) for key, row in groups.items()]
    if len({row.shape for row in rows}) == 1:
        return np.stack(rows), None
    if len({row.shape[:-1] for row in rows}) > 1:
        raise AbcgError(f"the groups of '{name}' may differ in their last axis only")
    lengths = np.array([row.shape[-1] for row in rows])
    require_room(name, len(rows), lengths.max(), rows[0][..., 0].size)
    padded = np.full((len(rows), *rows[0].shape[:-1], lengths.max()), np.nan)
    for target, row in zip(padded, rows, strict=True):
        target[..., : row.shape[-1]] = row
    return padded, lengths


def require_room(name: str, groups: int, longest: int, width: int) -> None:
    if groups * longest * width > MOST_PADDED_CELLS:
        raise AbcgError(
            f"'{name}' has {groups:,} groups of up to {longest:,} values, which is too "
            "many to store side by side; summarise the longest groups first"
        )


def is_scipy(prior: Any) -> bool:
    return hasattr(prior, "rvs") or (hasattr(prior, "sample") and hasattr(prior, "icdf"))


class _Frozen:
    """One of SciPy's newer distributions, such as ``stats.Normal``, with the older methods."""

    def __init__(self, prior: Any) -> None:
        if isinstance(prior, type):
            raise AbcgError(f"give the prior its parameters, as in stats.{prior.__name__}(...)")
        self.prior, self.ppf, self.shape = prior, prior.icdf, np.shape(prior.median())
        self.discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__)
        self.logpdf = prior.logpmf if self.discrete else prior.logpdf

    def rvs(self, random_state: Any, size: tuple[int, ...] | None = None) -> Array:
        lead = () if size is None else size[: len(size) - len(self.shape)]
        drawn = self.prior.sample(lead, rng=np.random.default_rng(random_state))
        return drawn.astype(np.int64) if self.discrete else drawn


def from_scipy(prior: Any, shape: tuple[int, ...]) -> tuple[Function, Function, tuple[int, ...]]:
    """The sampler, log density and shape of a SciPy distribution."""
    prior = prior if hasattr(prior, "rvs") else _Frozen(prior)
    log_pdf = prior.logpdf if hasattr(prior, "logpdf") else prior.logpmf
    example = np.shape(prior.rvs(random_state=0))

    if hasattr(prior, "ppf"):  # univariate: any components are independent
        shape = shape or example

        def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
            return prior.rvs(size=size + shape, random_state=rng)

        return draw, lambda value: log_pdf(value).sum(axis=tuple(range(-len(shape), 0))), shape

    def draw_vector(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        return prior.rvs(size=int(np.prod(size)), random_state=rng).reshape(*size, -1)

    def log_density(vector: Array) -> float:
        try:
            return float(log_pdf(vector))
        except ValueError:  # SciPy's way of saying "outside the support"
            return -np.inf

    return draw_vector, partial(np.apply_along_axis, log_density, -1), example[-1:]
