"""The log density of a table's rows, given their parents."""
