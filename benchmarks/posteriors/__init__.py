"""abcg with its default settings against exact posteriors, on models that people bring."""
