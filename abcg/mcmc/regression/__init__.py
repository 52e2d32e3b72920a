"""Many coefficients, which reach each row of the data through one number: its linear predictor.

A finite-difference gradient of P coefficients takes P evaluations of the likelihood, and their
curvature takes P². But in a regression the log density of row i is some function fᵢ(xᵢ·β). Given
the xᵢ, one short step of β shows every slope fᵢ′ at once. The gradient Σ fᵢ′ xᵢ then takes two
evaluations, and the curvature Σ fᵢ″ xᵢxᵢᵀ a few more, however many coefficients there are.

Such coefficients form a level of their own, below the other shared variables. So a scale above
them carries them as it would a plate of groups, and they move by ``moves/hamiltonian.py``.

coefficients   what is known of the structure, and the slopes that it gives
detection      finds it, from the rows' log densities alone
coordinates    derivatives in the coefficients' coordinates, which need only their priors
laplace        the normal approximation of their level, which cholesky factors
curves         each row's slope as a curve in its predictor, for gradients with no evaluation

The structure only shapes proposals. If it were wrong, the chains would be slow, but not biased.
"""
