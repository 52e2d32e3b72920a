"""The executor, through which every simulation of a fit goes: budget, workers and checkpoint."""
