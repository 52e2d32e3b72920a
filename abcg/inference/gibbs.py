"""ABC-Gibbs as users call it: make a plan, carry it out, check the chains, and lay them out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal

import xarray as xr

from abcg.abc.steps.step import Step
from abcg.fitting.speed import Speed
from abcg.graph.model import Model
from abcg.inference.execution import attributes_of, carry_out
from abcg.inference.findings import examine
from abcg.inference.fit import SharedSettings, begin_fit
from abcg.inference.plan import make_plan
from abcg.inference.result import lay_out
from abcg.inference.settings import checked
from abcg.likelihood.kinds import Kind


def gibbs(
    model: Model,
    *,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seed: int | str | None = None,
    step: Literal["regression", "best", "surrogate"] | None = None,
    likelihood: Kind | xr.DataTree | None = None,
    table_size: int | Literal["auto"] | Mapping[str, int | Literal["auto"]] | None = None,
    max_table_size: int | None = None,
    steps: Mapping[str, Step | Mapping[str, Any]] | None = None,
    learn_summaries: bool | None = None,
    store: Sequence[str] | None = None,
    check: bool = True,
    budget: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    timeout: float | None = None,
    client: Any = None,
    progress: bool = False,
    fixed: Mapping[str, Any] | None = None,
    speed: Mapping[str, Speed] | None = None,
    table_sizes: Mapping[str, int] | None = None,
) -> xr.DataTree:
    """Sample a model by ABC-Gibbs.

    draws, warmup
        Iterations kept in each chain, and dropped before them (a tenth as many, at least 20).
    step
        How blocks move. The default is Metropolis on a likelihood, if some data have no summary or
        have a ``log_density``, or if there is a budget. Otherwise, or if a setting of the tables
        is given, it is ``"regression"``. ``"best"`` is the paper's step, and ``"surrogate"``
        learns the likelihood.
    likelihood
        ``"exact"``, ``"filtered"``, ``"emulated"`` or ``"learned"`` insists on that kind, or says
        why it cannot be had. By default it is exact where it can be, emulated for such a simulator
        that is slow or on a budget, filtered for other hidden states, and otherwise learned. Given
        an earlier run, it starts from the likelihood that the run learned, and simulates only
        where that does not reach.
    table_size
        Candidates for each update. By default, or with ``"auto"``, a pilot chooses each block's
        table, up to ``max_table_size`` (2000); a dict sets them by block.
    steps
        Steps for particular blocks, by name, such as ``{"alpha": Tolerance(0.1)}``.
    learn_summaries
        Whether to learn a small summary for each block. By default one is learned where the
        model gives none, or more than the regression step can use.
    store
        The nodes whose draws to keep, if not all. Other groups' parameters keep a mean and an sd.
    check
        Look for reasons not to trust the run, and raise each as an ``AbcgWarning``.
    budget
        The most groups of data to simulate, for the run and its checks together.
    checkpoint
        A folder in which simulations are stored as they finish, and from which the fit goes on.
    timeout
        The most seconds that one call of the simulator may take. Calls are then made in a process
        of their own, where a crash costs only that call.
    client
        A Dask client to work on. The draws are the same with or without one.
    fixed
        Parameters to hold at given values, by name.
    speed, table_sizes
        What a fit otherwise measures: whether each simulator is ``"quick"``, ``"slow"`` or
        ``"very slow"``, and the size that the pilot gives each table. A run's settings hold both,
        so ``gibbs(model, seed=run.attrs["seed"], **json.loads(run.attrs["settings"]))`` repeats it.
    """
    settings = checked(
        draws=draws,
        warmup=warmup,
        step=step,
        likelihood=likelihood,
        speed=speed,
        steps=steps,
        table_size=table_size,
        max_table_size=max_table_size,
        table_sizes=table_sizes,
        learn_summaries=learn_summaries,
    )
    shared = SharedSettings(
        draws=draws,
        chains=chains,
        seed=seed,
        store=store,
        check=check,
        budget=budget,
        checkpoint=checkpoint,
        timeout=timeout,
        client=client,
        progress=progress,
        fixed=fixed,
    )
    with begin_fit(model, shared, steps=settings.for_the_checkpoint(chains), by_group=True) as fit:
        plan = make_plan(fit, settings)
        plan, sampled = carry_out(fit, plan)
        findings = examine(fit, sampled)
        return lay_out(
            fit,
            sampled,
            findings,
            method="gibbs",
            settings=replace(plan.settings, table_sizes=sampled.table_sizes).as_stored(),
            attributes=attributes_of(plan, sampled),
        )
