"""Simulation studies: how well each method recovers a known truth.

A *replicate* is one true value of the parameters, and one set of data simulated from it on the
study's design. Every method is fitted to every replicate. The terms and the measures are those of
Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical methods",
Statistics in Medicine 38.

    resizing, responses, truth   the design's size, where simulated data go, and the true values
    design                       those three together: from a seed to a truth and a model to fit
    fitting                      what a worker does for one replicate and method
    measures, summary            bias, error, coverage and width, from the records of those fits
    tables, figures              what a reader gets
"""
