"""The reproduction of Clarté, Robert, Ryder and Stoehr (2021): experiments, tables, figures.

Read ``experiments.py`` first, which lists every run, and then ``artefacts.py``, which lists every
figure and table. A *reading* is a version of an experiment: that of the paper's text, or that of
its authors' scripts. The rules of ``workflow/`` call all of this.

configuration, budgets   a build's settings, and the checks of its budgets
inputs, problems         the data files, and each data set with its model and its truth
sampling, costs          what a worker does for one run, and about how long that takes
measures, uncertainty    what is measured on stored runs, and its Monte Carlo error
ma2_exact                the exact posterior of MA(2), by which the methods are judged
published                the numbers and the budgets that the paper prints
reference                abcg's own earlier results, which each build is compared with
figures/, tables/        a function for each figure and table
claims/, report/         the verdict on each claim of the paper; the page that shows it all
targets, jobs            what the workflow can build, and what makes each job out of date
warming, kernels         the compilation of Numba's kernels before the workers start
imports                  the modules that a build imports once for all its jobs
"""
