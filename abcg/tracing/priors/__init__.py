"""Each parameter's prior, as free coordinates with a density."""
