"""The likelihood of a hidden state whose steps and data are normal, by a Kalman filter.

The user writes no matrices. Take this state, and data that see it with noise::

    def level(rng, size, level, drift, diffusion, dt):
        return rng.normal(level + drift * dt, diffusion * np.sqrt(dt), size)

With a generator whose draw is a given number ε, that is a plain function of ``level`` and ε. Its
value at ε = 0, and its changes as each argument moves, are the offset, the slope and the loading of
a linear step. One call gives them for every step of every group. A compiled loop then filters, so
the cost is linear in the rows (Durbin and Koopman, 2012).

If the process is linear, the likelihood is exact: ``linear.py``. If not, it is linearised along its
path: ``linearised.py``, whose error ``shift.py`` measures. The other files, from the bottom up:

====================  ==========================================================================
``recursions.py``     the compiled filter; ``smoother.py`` has the loop back over time
``extended.py``       the compiled filter that linearises as it goes
``system.py``         a linear model's matrices, and what its data say of it
``stages.py``         the steps of a series, side by side
``lines.py``          the user's functions, on given states and noise
``reading.py``        the matrices, from those functions
``guided.py``         a particle filter, which gives the true likelihood of a linearised process
``table.py``          a likelihood at a table, and the paths and missing data that it draws
``confirmation.py``   the tests that a process must pass
====================  ==========================================================================
"""
