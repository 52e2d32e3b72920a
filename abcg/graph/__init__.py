"""What a model is: its nodes, plates and summaries, and how its functions are called."""
