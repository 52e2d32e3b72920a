"""The way to a posterior by MCMC on likelihoods. It joins ``likelihood/`` to ``mcmc/``.

1. ``choice.py`` gives each observed node its kind of likelihood (``request.py``). It tries the ways
   of ``densities.py``, for which ``speed.py`` may time the simulator. The choices are part of the
   ``Problem`` (``problem.py``).
2. ``preparation.py`` makes attempts (``attempt.py``) until the choices hold at the posterior. Each
   searches for that posterior (``posterior.py``). Likelihoods that need simulations are learned on
   the way, in ``rounds.py``, from simulations (``tasks.py``) at places that ``design.py`` picks.
3. ``tuned.py`` runs the chains. For very many groups, steps 1 and 2 see only a sample of them
   (``partition.py``), and ``sharded.py`` runs the chains on all, in shards (``shards.py``). That
   sample is called the *pilot*, and has nothing to do with the pilot of ``abc/``.

``integration.py`` leaves the chains a smaller problem, without the normal parameters that enter
linearly, which ``integrable.py`` chooses.

A likelihood that particles only estimate takes another way from step 2 on: ``importance/``.
``linearising.py`` says when a linearised Kalman filter, on which chains do run, must give way.

``reuse.py`` and ``stand_in.py`` start from an earlier run's likelihood. ``crossed.py`` has what
crossed groups need, and ``new_groups.py`` what a prediction for unseen groups does.
``regression.py`` has the rows in which the search looks for many coefficients.
``prediction_error.py`` measures the error that a learned likelihood gives a prediction.
"""
