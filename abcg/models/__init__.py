"""The built-in models, each beside its compiled kernel."""
