"""The samplers as users call them: ``gibbs``, ``rejection`` and ``smc``. Read ``gibbs.py`` first.

1. Each begins a fit (``fit.py``), which has an executor (``executors.py``), streams of random
   numbers (``streams.py``) and shares of a budget (``budget.py``). It first tries the model
   (``trial.py``, ``ties.py``).
2. It hands the sampling to ``abc/`` or ``fitting/``, and gets the chains back (``sampled.py``).
3. ``findings.py`` examines them. It adds the model's fingerprint (``same_model.py``), and any
   predictive draws from the likelihoods (``predictive.py``).
4. ``result.py`` makes the tree, from the groups of ``layout.py``.

Only ``gibbs`` has several ways to sample, so only it has a plan. ``plan.py`` makes that from its
``settings.py``, by the rule of ``which_blocks.py``. ``execution.py`` carries it out: by Metropolis
alone, by ``table_steps.py`` with any ``surrogate_step.py`` among them, or in shards (``large.py``).
On a filtered likelihood it has no Markov chains, and ``weighted.py`` serves.
The *printed plan* is another thing: the remarks on how a run was made, in its attribute ``plan``.

``notices.py`` words the plan for the notice of a long fit.
``replicating.py`` has what a simulation study needs of a fit. ``simulated_table.py`` begins a fit
only for its executor and its trial, and simulates a reference table with those.

``fit_table.py`` and ``choose_model.py`` begin no fit, since their simulations exist already. They
share ``reference.py``.
"""

FORMAT_VERSION = 1  # of the trees that abcg returns, and so of stored files
