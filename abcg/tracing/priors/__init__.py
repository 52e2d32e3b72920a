"""Each parameter's prior, as free coordinates z with a density. The user need write neither.

A sampler needs coordinates that may take any real value, their density, and the parameter's value
at them. A *form* of a prior gives all three. There are two kinds. For ``rng.gamma(a, b, size)``:

- The *centred* form has z = log x, with the density of a gamma times the Jacobian. The value does
  not depend on the parents, so they can move while it is held.
- The *non-centred* form has a standard normal z, and x = b F⁻¹(Φ(z); a). It needs no density, and
  so serves almost any function, but the value moves with the parents.

``choice.py`` tries the forms in turn, and takes the first that its function's draws confirm.

==================  ============================================================================
``form.py``         what every form offers
``centred.py``      the centred forms' coordinates, by ``transforms.py`` and ``angles.py``, with
                    ``tails.py`` for values that round to a bound
``coverage.py``     the test that those coordinates reach all that the function draws
``densities.py``    the three centred forms, by where the density comes from
``non_centred.py``  the three others; ``noise.py`` runs a function on given noise
``choice.py``       chooses a form for each parameter, and again if it fails at the posterior
``target.py``       joins the forms and any likelihoods into a target for MCMC
==================  ============================================================================
"""
