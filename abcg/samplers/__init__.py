"""Samplers, and the steps that ABC-Gibbs can take on a block."""
