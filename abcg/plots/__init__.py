"""Drawing. Nothing is imported here, because matplotlib and seaborn are slow to load."""
