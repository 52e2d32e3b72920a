"""The paper's way to a posterior: ABC-Gibbs with its blocks and steps, rejection, and SMC."""
