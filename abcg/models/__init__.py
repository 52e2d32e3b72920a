"""The built-in models. Each is a function from data to a `Model`, in the file of its name.

Read ``normal.py`` first, the shortest that has a compiled kernel. A new model needs no kernel.

groups                   Normal groups with exact conditionals, for a user's own data
normal, gk, heat, ma2    the paper's models; ``ma2_scripts`` is MA(2) as the authors ran it
mixture                  the paper's counter-example
priors                   priors that several models share
*_kernel                 a model's simulator in Numba, which keeps only what a summary needs
*_sweep                  whole iterations of ABC-Gibbs on a model, in Numba
*_likelihood             a model's exact likelihood, which its default fit uses
arithmetic               the kernels' decorators, and their exp and log
draws, boxing            their random numbers, and their way to NumPy's generator

No kernel uses fast-math, so overflow behaves as it does in NumPy. Before editing one, read the note
on Numba's cache in ``arithmetic.py``.
"""
