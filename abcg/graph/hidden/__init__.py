"""What lies between the parameters and a table's rows: hidden states, and values derived by row.

Neither is stored with the draws, and no sampler moves one. So when a model is bound to its table,
they are *folded* into the data that depend on them. Those data then have an ordinary simulator,
which every method can call, and a filter can still take it apart.

parts      one of the user's functions, and how it is called
series     the states of many cases, as they move from row to row in order of time
process    the simulator that joins the parts
folding    which nodes are folded, and into what
"""
