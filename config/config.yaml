# Every run of the paper at its published budget. README.md in this folder explains the keys.
results: results/paper
data: data
seed: 1
strict: false

experiments:
  [normal, gk, heat, heat_sweep, heat_scores, ma2_toy, ma2_flux, mixture, efficiency, scaling,
   ma2_accuracy, studies]
runs: 4
other_runs: 1
first_run: 0
predictive_repeats: 100

cluster:
  kind: local

studies: {}

normal:
  draws: 1000
  warmup: 20
  table_sizes: [1, 5, 10, 30, 100, 1000]
  comparison:
    runs: 10
    draws: 28 # the paper's 33 iterations, less the 5 that it drops
    warmup: 5
    table_size: 30
    particles: 10000
    smc_steps: 30

gk:
  draws: 1000
  warmup: 20
  mu_table: 100
  other_table: 50
  rejection_table: {simple: 100000, double: 200000}
  smc_steps: 500
  smc_repeats: 1

heat:
  draws: 1000
  table_size: 40

heat_sweep:
  table_sizes: [1, 6, 11, 16, 21, 26, 31, 36, 41, 46]
  scripts: {solves: 10000, repeats: 100}
  text: {solves: 8000000, repeats: 0}

heat_scores:
  gibbs_tables: [5, 10, 20, 40, 60, 80, 120]
  rejection_tables: [2000, 4000, 8000, 20000, 100000, 800000]

ma2:
  draws: 1000
  warmup: 20
  mu_table: {toy: 1000, flux: 500}
  other_table: 100
  scripts_rejection_table: {toy: 1000000, flux: 500000}
  normaliser_simulations: 1000000

mixture:
  draws: 1000
  chains: 8
  tolerance: 0.5

efficiency:
  runs: 2
  draws: 1000
  warmup: 20
  gibbs_tables: [2, 3, 5, 10, 20, 30, 50, 70, 100, 200, 400]
  regression_tables: [5, 7, 10, 20, 30, 100]
  rejection_tables: [2, 10, 30, 100, 400]
  smc_steps: [5, 10, 30, 100, 400]
  surrogate_budgets: [2000, 20000]

scaling:
  runs: 1
  draws: 500
  warmup: 20
  table_size: 30
  groups: [2, 5, 20, 100, 1000]

ma2_accuracy:
  runs: 1
  surrogate_budget: 20000
