"""What one update sees: its candidates, its children and its target. Read ``block.py`` first.

``partition.py`` divides a model's parameters into blocks, and ``columns.py`` flattens a block for a
regression. ``features.py`` serves a child that has no summary, and ``units.py`` puts the summaries
of rejection and SMC on one scale.
"""
