"""A function's arithmetic on some of its arguments, written down so that Numba can repeat it.

A filter must call a state's step once for each time, in turn. In Python that takes hundreds of
microseconds a step. Yet most of the function does not depend on the state::

    kept = np.exp(-rate * dt)
    return rng.normal(amount * kept, np.sqrt(amount * kept * (1 - kept)), size)

So it is called just once, with real arrays for all the times, and with a *recorded* array for
``amount`` and for the noise. ``kept`` is worked out by NumPy as usual, and may come from any code.
Each operation on a recorded array computes nothing, and adds an *instruction* to a *tape*. There,
``kept`` is a *constant* with a value for each time. A compiled loop then runs the tape.

The ``size`` of such a call ends in two axes, its *lines* and its *places*. An instruction stands
for one number in each of them.

``program.py`` has the instructions and the loop, and ``recording.py`` the array. To record another
of NumPy's functions, write it in terms of the others in ``rules.py``.
"""
