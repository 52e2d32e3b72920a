"""The log density of a table's rows, given their parents.

``protocol.py`` and ``learner.py`` say what a kind of likelihood offers. Each has a folder. Other
modules are shared by the kinds: the data in rows, features and regressions, the measure of error,
and storage.
"""
