"""The executor of a fit, which counts, stores and places its calls.

``executor.py`` joins the three: ``ledger.py`` counts, ``store.py`` stores and ``pool.py`` places.
"""
