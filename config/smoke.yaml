# Every rule on tiny budgets. It shows that the workflow works; its numbers mean nothing.
results: results/smoke
predictive_repeats: 3

studies:
  counts:
    model: study/counts.py:counts
    data: study/counts.csv
    methods: [gibbs, rejection]
    gibbs: {draws: 40, warmup: 5, chains: 2, table_size: 20, step: best}
    rejection: {draws: 40, table_size: 1000}

normal:
  draws: 50
  warmup: 5
  table_sizes: [1, 10, 30, 100]
  comparison: {runs: 2, particles: 200, smc_steps: 5}

gk:
  draws: 50
  warmup: 5
  mu_table: 10
  other_table: 5
  rejection_table: {simple: 500, double: 1000}
  smc_steps: 3

heat:
  draws: 20
  table_size: 5

heat_sweep:
  table_sizes: [1, 6, 11]
  scripts: {solves: 500, repeats: 3}

heat_scores:
  gibbs_tables: [2, 10]
  rejection_tables: [100, 1000]

ma2:
  draws: 30
  warmup: 5
  mu_table: {toy: 30, flux: 30}
  other_table: 10
  scripts_rejection_table: {toy: 1000, flux: 1000}
  normaliser_simulations: 5000

mixture:
  draws: 100

efficiency:
  runs: 1
  draws: 50
  warmup: 5
  gibbs_tables: [3, 10, 30]
  regression_tables: [7, 20]
  rejection_tables: [3, 30]
  smc_steps: [3, 10]
  surrogate_budgets: [1000]

scaling:
  draws: 50
  warmup: 5
  groups: [2, 20]

ma2_accuracy:
  surrogate_budget: 0
