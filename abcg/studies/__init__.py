"""From a configuration to runs, tables, figures and a report, for any model.

A *study* is one model and one data file, with the methods to fit it by. A build goes through:

    reading, schema, config, paths    a YAML file becomes a checked configuration
    ownership                         the results folder is locked, and the studies claim their runs
    listing, sampling                 the runs that a study needs, and what a worker does for one
    index, results, scores            which runs are stored, and what they hold
    artefacts, tables, figures        what is made from them; formats and latex write the tables
    report/                           the page, and the last lines on the terminal

`jobs` and `script` serve the workflow's rules, which decide which of these steps are out of date.
"""
