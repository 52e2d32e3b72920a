"""The way to a posterior by MCMC on likelihoods. It alone knows both ``likelihood/`` and ``mcmc/``.

1. ``choice.py`` gives each observed node its kind of likelihood.
2. ``preparation.py`` leads the search for the posterior (``posterior.py``). Likelihoods that need
   simulations are learned on the way, in ``rounds.py``, at the places that ``design.py`` picks.
3. ``tuned.py`` runs the chains. For very many groups, steps 1 and 2 see only a sample of them
   (``partition.py``), and ``sharded.py`` runs the chains on all.

``reuse.py`` and ``stand_in.py`` start from an earlier run's likelihood. ``crossed.py`` has what
crossed groups need, and ``new_groups.py`` what a prediction for unseen groups does.
"""
