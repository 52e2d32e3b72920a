"""The filtered likelihood: an unbiased estimate by particles, for data that follow hidden states.

With states x and data y, the likelihood is an integral over all the paths of x. A particle filter
estimates it from two things alone: simulations of the state's steps, and the density of one row
given the state there. ``tracing/`` reads that density from the function of the data.

It is an *estimate*, so it takes a generator, and no Markov chain of ``mcmc/`` runs on it.
``fitting/importance/`` has its sampler.

==================  ============================================================================
``bootstrap.py``    the filter itself, and the paths that it draws; read this first
``particles.py``    the particles of one call, which are moved and weighed by the user's functions
``measurement.py``  the density of a row, at every particle
``confirmation.py`` finds that density, and tests that rows are independent given the states
``declared.py``     tests a density that the user gave as ``log_density=``
``noiseless.py``    counts that are seen exactly, which a particle hits or misses
``reach.py``        names a datum that no state can give
``pooled.py``       another estimate, for many short series that can share their paths
``running.py``      runs either of those through the executor, in chunks of bounded memory
``bound.py``        the estimates at one table, and the particles that they need
``likelihood.py``   the value that ``protocol.py`` asks for
==================  ============================================================================

A *line* is one draw of the parameters in one group. Each line has its own filter.
"""
