"""How a fit calls its simulators: it counts the calls, stores them, and chooses where they run.

Start with ``executor.py``, which joins those three jobs.

    counting       ledger, forecast
    storing        store, checkpoint, packing
    placing        pool; calls and evaluations are what it sends
    processes      processes, supervisor, sending, arrival, inspection
    Dask           dask_map, batches, actors, allocator
    for samplers   jobs, chain, moments, groups, first_calls
    model checks   fingerprint/, coupling
"""
