"""The way to a posterior on a likelihood that is only estimated: importance sampling in rounds.

Draw *points* θ from a proposal q, estimate the likelihood L at each, and weigh them by

    w = prior(θ) × L̂(θ) / q(θ).

If L̂ is unbiased, the weighted points converge to the posterior, however few the particles (Tran,
Scharth, Pitt and Kohn, 2013). They are independent, so their filters can run side by side, and no
chain sticks at a lucky estimate. A point holds only the *top* parameters. Those of each group are
integrated out.

================  ==============================================================================
``sampler.py``    the rounds, which lead the proposal from the prior to the posterior; read first
``fit.py``        the way in, which also confirms the densities at the posterior
``obstacles.py``  what rules a filter out before it is tried
``sizes.py``      its constants
``noise.py``      how noisy the estimates of a round are
``points.py``     a round's points, and how a model's terms are divided to evaluate them
``variables.py``  some parameters as one vector of coordinates
``integral.py``   the estimate of each group's likelihood, with its own parameters integrated out
``effort.py``     the particles of each group, from the measured variance
``spreading.py``  the filters of a round as jobs, for a checkpoint and for Dask
``student.py``    the proposals
``weights.py``    what is done with weights
``surface.py``    a smooth surface through the estimates, where noise adds up over many groups
``outcome.py``    the draws, and their Monte Carlo error
================  ==============================================================================
"""
