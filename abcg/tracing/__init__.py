"""The density of a function's draws, read from its calls of the generator.

A user writes a simulator and no density. Yet most simulators hold their density in plain sight,
since they end in a draw from a known distribution. This one measures a concentration with
lognormal noise, and records 0.5 for anything less::

    def concentration(rng, size, mean, sd):
        noisy = np.exp(rng.normal(mean, sd, size))
        return np.maximum(noisy, 0.5)

To find the density of the data [2.0, 0.5], call it with a *tracer* for its ``rng``:

1. ``rng.normal`` draws nothing. It returns a *traced* array, which stands for a *draw* from
   Normal(mean, sd). The code that worked out ``mean`` has run as usual, and may be anything.
2. ``np.exp`` and ``np.maximum`` compute nothing either. Each adds a *map* to the traced array,
   whose *path* is now Exp, Censor.
3. That is the end of this draw's *route*, where it is known to become data. So it is *pinned*: the
   function gets [2.0, 0.5] in its place. If it went on to draw the next row from this one, as an
   autoregression does, that draw would be conditional on what was observed.
4. The maps are undone. The value 2.0 comes from the one draw log 2, and has the density
   φ((log 2 − mean) / sd) / (2 sd). The value 0.5 comes from every draw below log 0.5, and has the
   probability Φ((log 0.5 − mean) / sd). The likelihood is their product.

Such a call is a *replay*, and it costs about one simulation. Before the first, the routes must be
known. They are *guessed* by following real draws through a few simulations, and the guess is
*confirmed* on further ones: replayed on its own result, a simulation must give back what it drew.
A function that fails this is ``Untraceable``, with the line at fault.

A *case* is one draw of the function's parents, in one group. A call serves many cases at once.

The files, in an order in which they can be read:

====================  ========================================================================
``distributions/``    what a generator can draw from, with densities and quantiles
``maps/``             what can be done to a draw, and how to undo it
``pushforward.py``    a distribution followed by maps, and its density (step 4)
``methods.py``        the distribution that each method of NumPy, or family of SciPy, stands for
``generator.py``      the ``Tracer`` (step 1); ``diversion.py`` brings SciPy's draws to it, and
                      ``lines.py`` finds the user's line
``calls.py``          a call of the function on many cases, some of which may fail
``arrays/``           the traced array, which turns NumPy's operations into maps (step 2)
``routing.py``        which draws are data, and in which order
``replay.py``         a call that pins the draws to given data (step 3)
``density.py``        the log density of data, by replays; this is what a sampler calls
``discovery.py``      guesses the routing, from the simulations of ``survey.py``
``confirmation.py``   tests the guess
``declared.py``       tests a density that the user wrote, for a function that cannot be read
``noise.py``          another way to read a function: its draws are made from given normal noise
``normal_draws.py``   the draws of a function that makes only normal ones, for that way
``tape/``             a third: its arithmetic is recorded, for a compiled loop to repeat
``priors/``           uses all this for parameters, as ``likelihood/exact/`` does for data
====================  ========================================================================

``rows.py`` and ``closeness.py`` hold small helpers. To read more functions, add:

- a distribution: its line in ``methods.py``, and its arguments in the tests of ``generator.py``.
  It needs a class in ``distributions/`` only if ``FromScipy`` and the maps cannot make it quickly;
- an operation on one draw: its rule in ``arrays/operations.py``, and any new class in ``maps/``;
- an operation on several draws: its rule in ``arrays/merging.py``;
- another way to read a whole function: a subclass of ``Tracer``, which need only say what a draw
  returns. ``noise.py`` has two short ones.

Emulators store the names of their noise's parts. So a new map, or a distribution with no ``family``
in SciPy, is also listed in ``NOISES`` of ``likelihood/schema.py``.
"""
