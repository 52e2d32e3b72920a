"""What a model is: its nodes, plates and summaries, and how its functions are called.

These words are used all through the package.

node
    A named quantity: a parameter, observed data, a covariate, or one derived from others.
plate, group
    A plate is a set of groups, such as schools. A node on a plate has a value in each group.
row
    One setting of all the parameters, such as a candidate. Values are arrays shaped
    (rows, groups, *shape). The word also has its usual sense, an observation in the user's table,
    as in ``Node.rows``, ``row_inputs`` and ``by_row``. In ``likelihood/`` that sense prevails, and
    the settings of the parameters are called *draws*.
case
    One row in one group. It is the least that a function can be asked to simulate.

Read ``node.py`` first, then ``model.py``, in which a user declares nodes, and ``simulator.py``,
which draws them. The other files, by their job:

    declaring      declare, scipy_priors, summary, named
    altering       fixed, with_data
    tables         frame, binding, crossing
    states         hidden/
    structure      structure, restriction
    calling        executor, functions, batch, returned
    failing        guard, cases, failures, places, origin
    matching       match, gaps, distances, reductions, summary_names
    storing        labelled, nested
    draws          support
    small tools    values, streams, settings, wording, compiled
"""
