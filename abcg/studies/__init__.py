"""From a configuration to runs, tables, figures and a report, for any model.

A *study* is one model and one data file, with the methods to fit it by. A build goes through:

    reading, schema, config, paths    a YAML file becomes a checked configuration
    sweep                             a study becomes a cell for each combination of some values
    ownership                         the results folder is locked, and the studies claim their runs
    listing, sampling                 the runs that a study needs, and what a worker does for one
    table_settings, table_sampling    the same for a study on a reference table
    precheck, trial_fits              the settings are tried on the model, before the first run
    replicates/                       a simulation study, from its design to its measures
    cell_runs, reference, cost        a sweep on real data, and its distance from a reference
    scalars, wasserstein              the numbers of a posterior by name, and that distance
    index, results, scores            which runs are stored, and what they hold
    artefacts, tables, figures        what is made from them, with the help of panels and charts
    formats, latex                    the files of a table
    report/                           the page, and the last lines on the terminal

`jobs` and `script` serve the workflow's rules, which decide which of these steps are out of date.

A *cell* of a sweep is one combination of its values, and has nothing to do with a table's cell. A
*series* is one method's runs in one cell, and the code calls a sweep's values, as text, *labels*.
Among a run's arguments, `options` are the method's; the study's `options` are `model_options`.
"""
