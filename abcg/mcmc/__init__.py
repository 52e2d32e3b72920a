"""Markov chain Monte Carlo for a hierarchy of log densities, on many chains and groups at once.

    target, state        the density that is handed in, and where the chains are
    approximation        coordinates in which a level can move, and carry its groups along
    gradients, ridge     how that approximation is fitted
    warp                 scales that straighten the shared variables' posterior
    metropolis           the acceptance rule that all proposals share
    moves/               one file for each move
    kernel               one sweep through the levels
    adaptation, window   the warm-up, which finds the posterior and tunes a kernel for each mode
    modes                how it tells modes apart
    driver               chains with fixed kernels
    shard, coordinator   chains of very many groups, which are held apart from the shared variables

Arrays are (chains, groups, ...) unless said otherwise. A density need not supply a gradient.
"""
