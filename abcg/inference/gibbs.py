"""ABC-Gibbs as users call it."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, Literal

import xarray as xr

from abcg.blocks.partition import gibbs_blocks
from abcg.graph.fixed import as_stored, holding
from abcg.graph.model import Model
from abcg.graph.settings import whole_number
from abcg.inference import surrogate, tables
from abcg.inference.budget import new_executor
from abcg.inference.fitting import Fit, Sampled
from abcg.steps.step import Step


def gibbs(
    model: Model,
    *,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    step: Literal["regression", "best", "surrogate"] | None = None,
    likelihood: Literal["exact", "learned"] | xr.DataTree | None = None,
    table_size: int | Literal["auto"] | Mapping[str, int | Literal["auto"]] | None = None,
    max_table_size: int | None = None,
    steps: Mapping[str, Step] | None = None,
    learn_summaries: bool | None = None,
    store: Sequence[str] | None = None,
    check: bool = True,
    budget: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    timeout: float | None = None,
    client: Any = None,
    progress: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Sample a model by ABC-Gibbs.

    draws, warmup
        Iterations kept in each chain, and dropped before them (a tenth as many, at least 20).
    step
        How blocks move. Where data have no summary or a budget is given, the default is Metropolis
        on a likelihood, unless a setting of the table steps is given. Those are ``"regression"``,
        otherwise the default, and ``"best"``, the paper's. ``"surrogate"`` learns the likelihood.
    likelihood
        ``"exact"`` reads it from the simulator, or says why it cannot. ``"learned"`` uses only the
        simulator's output. By default it is exact where it can be, emulated for such a simulator
        that is slow or on a budget, and otherwise learned. Given an earlier run, it starts from
        the likelihood that the run learned, and simulates only where that does not reach.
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
    """
    asked = tables.StepSettings.of(
        step, table_size, max_table_size, steps, learn_summaries, likelihood
    )
    stored = asked.for_the_checkpoint(chains)
    model = holding(model, fixed)
    executor, seed = new_executor(model, seed, budget, checkpoint, timeout, client, stored)
    with executor:
        fit = Fit(
            model,
            executor,
            seed,
            draws=draws,
            chains=chains,
            store=store,
            check=check,
            progress=progress,
        )
        warmup = max(20, draws // 10) if warmup is None else whole_number("warmup", warmup, least=0)
        blocks = gibbs_blocks(model, fit.simulator)

        learned, remarks = surrogate.learn(fit, blocks, asked, warmup)
        if isinstance(learned, Sampled):
            kind, sampled, learned = "surrogate", learned, learned.prepared
        elif learned and not tables.unlearned(blocks, learned.sampler.plan):
            kind, sampled = "surrogate", surrogate.sample(fit, learned, warmup)
        else:
            kind = "regression"
            sampled = tables.sample(fit, blocks, asked, warmup, learned, remarks, model._sweep)

        settings = {
            "draws": draws,
            "warmup": warmup,
            "chains": chains,
            "step": step or kind,
            "table_size": asked.table_size,
            "max_table_size": asked.max_table_size,
            "learn_summaries": learn_summaries,
            "steps": {block.name: str(chosen) for block, chosen in sampled.plan},
            "table_sizes": {b.name: t.table_size for b, s in sampled.plan if (t := s.with_table)},
        }
        if learned:
            settings |= {
                "budget": budget,
                "likelihood": asked.likelihood,
                "sweeps": learned.sampler.sweeps,
            }
        return fit.finish("gibbs", settings | as_stored(fixed), sampled)
