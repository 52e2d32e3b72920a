"""From a configuration to runs, tables, figures and a report, for any model."""
