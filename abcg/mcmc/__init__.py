"""Markov chain Monte Carlo for a hierarchy of log densities, on many chains and groups at once.

This package knows no simulator. It is handed log densities, which need not supply a gradient.
Five ideas make it up, each built on those before it:

1. The **target** (``target``, ``hierarchy``) is the density to sample, a sum of *terms*: a prior
   for each variable, and factors such as likelihoods. The variables of one plate form a *level*.
   Given the other levels, a level's groups are independent, so they all move at once.
2. The **state** (``state``) says where the chains are, and caches the terms there. It is never
   changed: each step returns a new one.
3. A **move** (``moves/``) proposes new coordinates for a level, and accepts them group by group
   (``metropolis``). Most moves *carry* the levels below along, by a normal ``approximation`` of
   each, which ``quadratic`` fits with ``prior_share``, ``gradients`` and ``ridge``. A ``kernel``
   holds the moves of all the levels, and one pass through them is a *sweep*. The many
   coefficients of a ``regression/`` have a level, an approximation and a move of their own.
4. The **warm-up** (``adaptation``) brings many short chains from the prior to the posterior. It
   goes in windows of a few sweeps (``window``). Before each, it sorts the chains into ``modes``,
   and fits a kernel to each mode's recent draws. After each, it drops the chains that have
   little ``mass`` around them. None of its draws is kept.
5. The **driver** (``driver``) runs the final chains with those kernels fixed, and jumps between
   the modes. Every move leaves the target invariant, so a poor warm-up slows the chains, but does
   not change what they converge to.

A whole run is::

    warmup = Warmup.from_prior(rng, target)
    warmup.find_posterior(rng)
    warmup.tune(rng)
    draws = driver.sample(rng, warmup.kernels(rng), warmup.chains[:4], draws=1000)

With very many groups, each ``shard`` holds some of them and has a kernel of its own, and the
``coordinator`` moves the shared variables in place of the driver.

Arrays are (chains, groups, ...) unless said otherwise. A variable with no plate has one group.
Throughout, z is a variable's unconstrained coordinates, of which it has ``width``, and ε is z
standardised by the approximation.
"""
