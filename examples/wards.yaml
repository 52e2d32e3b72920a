# Three methods at equal cost, as the wards grow in number: abcg study examples/wards.yaml
studies:
  wards:
    model: wards.py:wards
    data: wards.csv
    simulate: {replicates: 100}
    sweep: {simulate.groups: [4, 12, 36]}
    budget: 1000000
    gibbs: {step: regression, draws: 300, chains: 1}
    rejection: {draws: 300}
    smc: {draws: 300}
