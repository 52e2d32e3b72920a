"""How a fit calls its simulators: it counts the calls, stores them, and chooses where they run.

Start with ``executor.py``, which joins those three jobs.

    counting       ledger; forecast says how long the fit will take
    storing        store, checkpoint, packing
    placing        pool; calls and evaluations are what it sends
    processes      processes, supervisor, sending, arrival, inspection
    Dask           dask_map, batches, actors, allocator
    for samplers   jobs, chain, moments, groups, first_calls
    model checks   fingerprint/; coupling shows whether a function mixes the cases of a call

A *worker* is any other process that makes calls: one of Dask's, or the one that ``supervisor.py``
forks and watches. A budget counts *groups*: one group's data, simulated once, is one simulation.
"""
