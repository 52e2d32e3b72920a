"""What one update sees: its candidates, its children and its target."""
