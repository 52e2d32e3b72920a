"""The density of a function's draws, read from its calls of the generator."""
