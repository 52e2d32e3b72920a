"""ABC-Gibbs with its chains and its pilot, rejection, and SMC."""
