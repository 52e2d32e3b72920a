"""The samplers as users call them: ``gibbs``, ``rejection`` and ``smc``.

Each begins a fit (``fit.py``), hands the sampling to ``abc/`` or ``fitting/``, examines the chains
(``findings.py``) and lays them out as a tree (``layout.py``). Only ``gibbs`` has several ways to
sample, so only it has a plan (``plan.py``), which ``execution.py`` carries out.
"""

FORMAT_VERSION = 1  # of the trees that abcg returns, and so of stored files
