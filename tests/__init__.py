"""A package, so that one called `tests` that some library installs cannot hide these."""
