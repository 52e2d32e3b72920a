# Every key of release 1.0.0 but those of other kinds of cluster, on tiny budgets.
results: out
data: downloads
seed: 2
strict: false
experiments: [normal, studies]
runs: 2
other_runs: 1
predictive_repeats: 2
cluster: {kind: local, workers: 1, wait: 300, retries: 1}

studies:
  counts:
    model: counts_1_0.py:counts
    data: long.csv
    options: {spread: 0.7}
    read:
      layout: long
      group: site
      value: count
      ignore: [trap]
      header: 1
      delimiter: semicolon
      decimal: comma
      encoding: utf-8
      missing: [lost]
      gaps: drop
    methods: [gibbs, rejection, smc]
    runs: 1
    gibbs: {draws: 10, warmup: 2, chains: 1, step: best, table_size: 10, max_table_size: 50}
    rejection: {draws: 10, chains: 1, table_size: 100}
    smc: {draws: 50, chains: 1, steps: 2, repeats: 1}
  brittle:
    model: counts_1_0.py:counts
    data: counts.xlsx
    options: {fails_while: broken}
    read: {sheet: Sheet1, columns: [south, north]}
    runs: 1
    rejection: {draws: 10, tolerance: 5}

normal:
  draws: 10
  warmup: 2
  table_sizes: [5]
  comparison: {runs: 1, draws: 10, warmup: 2, table_size: 5, particles: 50, smc_steps: 2}
gk:
  draws: 10
  warmup: 2
  mu_table: 5
  other_table: 5
  rejection_table: {simple: 100, double: 100}
  smc_steps: 2
  smc_repeats: 1
heat: {draws: 10, table_size: 5}
heat_sweep:
  table_sizes: [1, 6]
  scripts: {solves: 500, repeats: 2}
  text: {solves: 500, repeats: 0}
ma2:
  draws: 10
  warmup: 2
  mu_table: {toy: 10, flux: 10}
  other_table: 5
  scripts_rejection_table: {toy: 100, flux: 100}
  normaliser_simulations: 1000
mixture: {draws: 10, chains: 2, tolerance: 0.5}
efficiency:
  runs: 1
  draws: 10
  warmup: 2
  gibbs_tables: [3, 10]
  regression_tables: [7]
  rejection_tables: [3]
  smc_steps: [2]
scaling: {runs: 1, draws: 10, warmup: 2, table_size: 10, groups: [2]}
