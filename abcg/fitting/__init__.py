"""The way to a posterior by MCMC on likelihoods: their choice, the rounds and the shards."""
