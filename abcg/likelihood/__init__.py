"""The log density of a table's rows, given their parents.

``protocol.py`` says what every kind of likelihood offers, and each kind has a folder. The other
modules are shared by the kinds: the data in rows, features and regressions, the measure of error,
and storage.
"""
