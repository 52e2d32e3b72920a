"""The exact likelihood of a simulator that is linear in its normal draws.

A random walk that is seen with noise hides half of its draws, so no replay can read it::

    def height(rng, size, drift, noise):
        return np.cumsum(rng.normal(drift, 1, size), axis=-1) + rng.normal(0, noise, size)

But write each draw as its mean plus its scale times standard normal *noise* z. The data are then

    y = g(m + A z),    so that    g⁻¹(y) ~ Normal(m, A Aᵀ),

where the *link* g is one monotone map, here none. The mean m and the matrix A depend on the
parameters, and calls with chosen noise show them: z = 0 gives m, and a unit vector a *column* of A.
Such a chosen z is a *probe*. The function may be any code, since nothing in it is followed.

1. ``found`` makes sure that the noise adds up, f(a z₁ + b z₂) = a f(z₁) + b f(z₂) about the mean,
   under one of the links. The links are all that the likelihood must know of the function.
2. ``bind`` reads all of A at a few draws of the parameters, and sees which columns keep their
   proportions. Those share a probe from then on. The walk above needs two, however long it is.
3. An evaluation calls the function on zero, on those probes and on one more, which checks them.
   It then conditions the noise on one value after another, which gives each value's density.
4. ``confirmed`` compares the function with m + A z on noise of up to 30 sds, and on noise that
   gives the observed data. A floor, a cap, a product or a second generator fails that.
   Step 1 is also repeated at hundreds of draws, for a branch that only some parameters take.

A parameter with a normal prior is one more function of noise. If it enters linearly, its noise can
join z, and it is then *integrated out*. ``fitting/integration.py`` says when that is done.

====================  ==========================================================================
``links.py``          the maps g
``noise_map.py``      a rectangle's data, and a parameter, as functions of noise
``screening.py``      step 1
``pattern.py``        step 2: where A is not zero, and the probes that show it
``sheet.py``          the entries of A in one rectangle, and their sizes at some parameters
``system.py``         those of a whole table
``recursion.py``      step 3, in Numba; run backwards, it conditions on all the other values
``low_rank.py``       step 3 by a matrix product, for a regression with many coefficients
``table.py``          the bound likelihood, and ``layouts.py`` the rectangles that it calls
``confirmation.py``   step 4
``completion.py``     draws of missing data, and of hidden states
``likelihood.py``     the likelihood, which joins these
====================  ==========================================================================

Here a *value* is one number of the data. On an array's first axis a *draw* is a setting of the
parameters, and a *normal draw* is one call of the generator.
"""
