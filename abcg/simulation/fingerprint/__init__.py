"""A model's fingerprint: what its functions return on fixed inputs, for every kind of group.

The same seed gives the same result, so one call shows a change that thousands of fresh simulations
could miss. A model is thus known by what it does, and its code may be tidied.

A *sample* here is one recorded call, and no posterior draw. A result is *telling* if no other
function would give it by chance: one fraction is, but whole numbers only if there are many.

    results       whether two results are the same, and whether a function has changed
    kinds         which groups a function can tell apart
    functions     a model's functions, each in the form of a simulator
    samples       calls with their inputs and results, which can be made again for any table
    design        the groups and the parameters of those calls
    sampling      how many are made, before a fit and after it
    workers       whether another process has the same model
    checkpoints   whether a checkpoint's calls are this model's

A run stores its samples. ``inference/same_model.py`` compares a model with those. The functions
that only blocks call cost no simulation, and ``abc/digests.py`` keeps a few numbers from each.
"""
