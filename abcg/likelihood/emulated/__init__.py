"""The emulated likelihood: the simulator's own noise, about numbers that a regression gives."""
