# Three methods at equal cost, as the wards grow in number: abcg study examples/wards.yaml
studies:
  wards:
    model: wards.py:wards
    data: wards.csv
    simulate: {replicates: 30}
    sweep: {simulate.groups: [3, 9, 27]}
    budget: 1000000
    gibbs: {step: regression, draws: 300, chains: 1}
    rejection: {draws: 300}
    smc: {draws: 300}
