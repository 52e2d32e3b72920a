"""Markov chain Monte Carlo for a hierarchy of log densities, on many chains and groups at once.

    target, state     the density that is handed in, and where the chains are
    approximation           coordinates in which a level can move, and carry its groups along
    metropolis        the acceptance rule that all proposals share
    moves/            one file for each move
    kernel            one sweep through the levels
    modes             the search for separate modes
    adaptation        the warm-up, which finds the posterior and tunes a kernel for each mode
    driver            chains with a fixed kernel

Arrays are (chains, groups, ...) unless said otherwise. Nothing here needs a gradient.
"""
