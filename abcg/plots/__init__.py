"""Pictures of runs and models. Nothing is imported here, since matplotlib is slow to load.

figures      `abcg.plot`, which chooses between `run` and `bands`; read it first
run          traces, densities and the predictive check on one page
bands        the data with their predictive bands, against a column
summaries    the predictive check of summaries that have names
hidden       states and derived values, as rows for those bands
ranks        a calibration
comparison   a comparison of models
graph        a model's graph
style, banner, density   the look, the warnings and the density estimate that these share
"""
