# The reference results: more runs, the heat sweep at the text's budget too, and 10,000 groups.
results: results/full
runs: 100
other_runs: 10

heat_sweep:
  text: {repeats: 10}

efficiency:
  runs: 10
  surrogate_budgets: [1000, 2000, 5000, 20000]

scaling:
  runs: 3
  groups: [2, 5, 20, 100, 1000, 10000]

ma2_accuracy:
  runs: 3
