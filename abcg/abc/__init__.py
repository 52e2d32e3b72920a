"""The paper's way to a posterior: ABC-Gibbs with its blocks and steps, rejection, and SMC.

Read ``gibbs.py`` first, which is Algorithm 3, and then ``blocks/block.py`` and ``steps/best.py``.

Before the chains, ``cost_estimate.py`` reckons what they will simulate. ``pilot.py`` settles each
block's step, with ``step_choice.py`` and ``table_size.py``, and ``starts.py`` finds the starts.

``chain.py`` runs and records one chain. ``swept.py`` hands its iterations to a built-in model's
compiled sweep, if there is one. ``resumable.py`` keeps the steps in a checkpoint, and
``digests.py`` tells whether the priors or the summaries have changed since. ``checks/`` then
examines the tables, the distances and the summaries.

The other methods are ``rejection.py`` and ``smc.py``, whose cloud and moves are in ``particles.py``
and ``particle_moves.py``. ``table_columns.py`` names the columns of a model's reference table,
and ``reference/`` infers from any such table.
"""
